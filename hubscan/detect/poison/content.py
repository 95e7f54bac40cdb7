"""Which class each image shows, and which classes a group shows beneath what it shares."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hubscan.detect.poison.algebra import CHUNK, by_class, spaced, whitening

COMPONENTS, MOST_COMPARED = 128, 2000
COPIES = 0.85
"""Two images whose features have this cosine count as one."""


class Shown(NamedTuple):
    """A trigger moves its images alike, which can mislead `way` but not the next two."""

    way: float
    """How far the typical member lies from its label (0) towards another class (1)."""
    variety: float
    """The log of how much more the members differ as classes do than one class's images."""
    foreign: float
    """The log of how much more they vary like the images of other classes than of their own."""
    alike: float
    """Their mean cosine. A kind of thing, or a burst of one scene, has a high one."""
    distance: float
    """The log of their squared distance from the nearest class, against a usual image's."""


class Content:
    """Linear discriminants on the last features. Labels run from 0, and none is unused."""

    def __init__(self, features: Tensor, labels: Tensor) -> None:
        self.features, self.labels, self.counts = features, labels, labels.bincount().float()
        self.compared = spaced(torch.arange(len(labels)), MOST_COMPARED)
        self.centre = features[self.compared].float().mean(0)
        sample, draws = self.unit(self.compared), torch.Generator().manual_seed(0)
        axes = torch.randn(features.shape[1], min(COMPONENTS, len(sample) // 2), generator=draws)
        for _ in range(2):
            axes = torch.linalg.qr(sample.T @ (sample @ axes))[0]
        chunks = torch.arange(len(labels)).split(CHUNK)
        self.points = torch.cat([self.unit(rows) @ axes for rows in chunks])
        self.sums = by_class(self.points, labels, len(self.counts))
        self.scatter = self.points.T @ self.points
        fit = self._fit(labels[:0], shrinkage=0.5)
        parts = zip(*(self._place(rows, *fit, inside=True) for rows in chunks), strict=True)
        self.margin, self.way, self.rival, _ = map(torch.cat, parts)

    def unit(self, rows: Tensor) -> Tensor:
        return normalize(self.features[rows].float() - self.centre)

    def shown(self, group: Tensor, without: Tensor) -> tuple[Shown, Tensor]:
        """Also the other class that each member is nearest. Neither set of rows is trusted."""
        left_out = torch.cat([group, without]).unique()
        means, counts, metric, within = fit = self._fit(left_out, shrinkage=3)
        _, way, rival, nearest = self._place(group, *fit, inside=False)
        group = spaced(group, MOST_COMPARED)
        varied = self.points[group] - self.points[group].mean(0)
        shares = counts / counts.sum()
        axes = (means - shares @ means) @ metric * shares.sqrt()[:, None]
        between, seen = axes.T @ axes, metric.T @ (varied.T @ varied) @ metric
        variety = (between * seen).sum() / seen.trace() / (between * within).sum() * within.trace()
        measures = (
            way.median().clamp(0, 1),
            variety.log().clamp(-1, 2),
            self._foreign(group, normalize(varied), means, left_out).clamp(-1.5, 1.5),
            (self.unit(group).sum(0).square().sum() / len(group) - 1) / (len(group) - 1),
            (nearest.median() / within.trace()).log().clamp(-1, 1),
        )
        return Shown(*(float(value.nan_to_num(0)) for value in measures)), rival

    def _fit(self, left_out: Tensor, shrinkage: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Class means and sizes, a metric, and in it the covariance within the classes."""
        points, labels, classes = self.points[left_out], self.labels[left_out], len(self.counts)
        counts = self.counts - labels.bincount(minlength=classes)
        sums = self.sums - by_class(points, labels, classes)
        means = sums / counts.clamp_min(1)[:, None]
        within = (self.scatter - points.T @ points - sums.T @ means) / counts.sum().clamp_min(1)
        metric = whitening(within, shrinkage)
        return means, counts, metric, metric.T @ within @ metric

    def _place(
        self,
        rows: Tensor,
        means: Tensor,
        counts: Tensor,
        metric: Tensor,
        within: Tensor,
        inside: bool,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The label's lead as a log ratio, the way to its rival, that rival, the least distance.

        Rows that are `inside` their class's mean are taken out of it.
        """
        labels, means = self.labels[rows], means @ metric
        squares = torch.cdist(self.points[rows] @ metric, means).square()
        others = (counts[labels] - int(inside)).clamp_min(1)
        own = squares.gather(1, labels[:, None])[:, 0] * ((others + int(inside)) / others) ** 2
        # The mean of few images is noisy, and so lies farther from everything.
        own -= within.trace() / others
        squares = (squares - within.trace() / counts).masked_fill_(counts == 0, torch.inf)
        other, rival = squares.scatter_(1, labels[:, None], torch.inf).min(1)
        margin, apart = (other - own) / 2, (means[rival] - means[labels]).square().sum(1)
        return margin, 0.5 - margin / (apart + 1e-9), rival, own.minimum(other)

    def _foreign(self, group: Tensor, varied: Tensor, means: Tensor, left_out: Tensor) -> Tensor:
        fellows = torch.isin(self.labels, self.labels[group]).nonzero()[:, 0]
        rows = torch.cat([self.compared, spaced(fellows, MOST_COMPARED)]).unique()
        rows = rows[~torch.isin(rows, left_out)]
        # A high power heeds the nearest few.
        likeness = (varied @ normalize(self.points[rows] - means[self.labels[rows]]).T) ** 4
        is_own = self.labels[group, None] == self.labels[rows]
        other = (likeness * ~is_own).sum(1) / (~is_own).sum(1)
        own = ((likeness * is_own).sum(1) + 3 * other) / (is_own.sum(1) + 3)
        return (other / own).log().mean()
