"""Three usual ways to rank training images. They need `pip install cleanlab`."""

import numpy as np
import torch
from cleanlab.rank import get_label_quality_scores
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import silhouette_score
from sklearn.model_selection import KFold
from torch import Tensor


def _components(features: Tensor, count: int) -> Tensor:
    left, values, _ = torch.pca_lowrank(features, min(count, *features.shape), niter=3)
    return left * values


def _classes(labels: Tensor) -> list[Tensor]:
    return [rows for c in labels.unique() if len(rows := (labels == c).nonzero()[:, 0]) > 2]


def spectral_signatures(features: Tensor, labels: Tensor) -> Tensor:
    """Tran, Li and Madry, 2018: the square along each class's first principal axis."""
    scores = torch.zeros(len(labels))
    for rows in _classes(labels):
        scores[rows] = _components(features[rows], 10)[:, 0].square()
    return scores


def activation_clustering(features: Tensor, labels: Tensor) -> Tensor:
    """Chen et al., 2018: the smaller of two clusters, by the silhouette and then by distance."""
    scores = torch.zeros(len(labels))
    for rows in _classes(labels):
        points = _components(features[rows], 10).numpy()
        clusters = KMeans(2, n_init=2, random_state=0).fit(points)
        smaller = np.bincount(clusters.labels_, minlength=2).argmin()
        depth = clusters.transform(points)[:, 1 - smaller]
        score = 1 + silhouette_score(points, clusters.labels_) + 1e-3 * depth / depth.max()
        scores[rows] = torch.tensor(score * (clusters.labels_ == smaller)).float()
    return scores


def cleanlab(features: Tensor, labels: Tensor) -> Tensor:
    """Northcutt, Jiang and Chuang, 2021: label quality, from a cross-validated linear model."""
    points = _components(features, 128)
    points, given = (points / points.std()).numpy(), labels.numpy()
    chances = np.zeros((len(given), given.max() + 1))
    for train, test in KFold(5, shuffle=True, random_state=0).split(points):
        model = LogisticRegression(C=0.1, tol=1e-3, max_iter=200).fit(points[train], given[train])
        chances[np.ix_(test, model.classes_)] = model.predict_proba(points[test])
    return 1 - torch.tensor(get_label_quality_scores(given, chances))


PEERS = spectral_signatures, activation_clustering, cleanlab
