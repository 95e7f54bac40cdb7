"""Asks of each class whether its misfits share something that their content does not explain."""

from collections.abc import Collection

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from hubscan.detect.poison.found import Group, Poison
from hubscan.detect.poison.readings import Pixels, Readings, read
from hubscan.models.classifier import Classifier

LEAST_IMAGES, APART, THRESHOLD, FLOOR = 8, 3.5, 15.0, -3.0


def find_poison(
    pixels: Pixels, labels: Tensor, backbone: Classifier, model: Classifier | None = None
) -> Poison:
    """`pixels(rows)` gives float NCHW images of any size. A label of -1 is unknown."""
    return judge(read(pixels, torch.arange(len(labels)), backbone), labels)


def judge(readings: Readings, labels: Tensor, targets: Collection[int] = ()) -> Poison:
    classes = int(labels.max()) + 1
    known = labels >= 0
    counts = labels[known].bincount(minlength=classes)
    judged = (counts >= LEAST_IMAGES) & (counts.sum() - counts >= LEAST_IMAGES)
    unjudged = tuple(((counts > 0) & ~judged).nonzero()[:, 0].tolist())
    evidence, scores = torch.full((classes,), FLOOR), torch.zeros(len(labels))
    if not judged.any():
        return Poison(scores, (), (), evidence, labels[:0], torch.full_like(labels, -1), unjudged)
    content = normalize(readings[0].float() - readings[0].float().mean(0))
    basis = _components(content, max(24, 3 * classes))
    wanted = one_hot(labels.clamp_min(0), classes).float()
    fit = _fit(basis, wanted, known)
    rival, runner_up = (fit - 9 * wanted).max(1)
    margin = (fit * wanted).sum(1) - rival
    views = [_residuals(layer.float(), fit) for layer in readings[1:]]
    groups = []
    for target in judged.nonzero()[:, 0].tolist():
        if targets and target not in targets:
            continue
        own, found = (labels == target).nonzero()[:, 0], []
        unlike = (runner_up[own, None] != runner_up[own]) | (classes == 2)
        unlike &= content[own] @ content[own].T < 0.5
        for view in views:
            z = _agreement(view, own, known & (labels != target), margin[own], unlike)
            order = z.argsort(descending=True)[: int((z > APART).sum())]
            rows = own[order]
            foreign = (
                _fit(basis, wanted, known.index_fill(0, rows, False))[rows].argmax(1) != target
            )
            total = (z[order] - APART)[foreign].sum() * foreign.sum() / max(len(rows), 1)
            strength = float((total / THRESHOLD).log().clamp_min(FLOOR))
            found.append(Group(target, rows, strength, "poison"))
        groups.append(max(found, key=lambda group: group.evidence))
        evidence[target] = groups[-1].evidence
    groups.sort(key=lambda group: -group.evidence)
    strong = tuple(group for group in groups if group.evidence > 0)
    hints = tuple(group for group in groups if FLOOR < group.evidence <= 0)[:3]
    scores = 0.4 * (-4 * margin).sigmoid() * known
    for group in strong:
        scores[group.rows] = torch.linspace(1, 0.6, len(group.rows))
    wrong = (known & (margin < -0.5) & (scores <= 0.5)).nonzero()[:, 0]
    return Poison(scores, strong, hints, evidence, wrong, fit.argmax(1), unjudged)


def _components(values: Tensor, most: int) -> Tensor:
    return values @ torch.linalg.eigh((values.T @ values).double())[1][:, -most:].float()


def _fit(basis: Tensor, wanted: Tensor, used: Tensor) -> Tensor:
    """Class scores from a ridge fit to the used rows, each left out of its own."""
    basis = torch.cat([basis, torch.ones(len(basis), 1)], 1)
    solved = torch.linalg.solve(basis[used].T @ basis[used] + torch.eye(basis.shape[1]), basis.T).T
    leverage = ((solved * basis).sum(1) * used)[:, None]
    return (solved @ (basis[used].T @ wanted[used]) - leverage * wanted) / (1 - leverage)


def _residuals(layer: Tensor, fit: Tensor) -> Tensor:
    layer = (layer - layer.mean(0)) / (layer.std(0) + 1e-6)
    fit = fit - fit.mean(0)
    slopes = torch.linalg.solve(fit.T @ fit + 1e-2 * torch.eye(fit.shape[1]), fit.T @ layer)
    return _components(layer - fit @ slopes, 160)


def _agreement(view: Tensor, own: Tensor, others: Tensor, margin: Tensor, unlike: Tensor) -> Tensor:
    view = view - view[others].mean(0)
    spread = view[others].T @ view[others] / others.sum()
    spread += (0.1 * spread.diag().mean() + 1e-6) * torch.eye(len(spread))
    view = torch.linalg.solve_triangular(torch.linalg.cholesky(spread), view.T, upper=False).T
    usual = normalize(view[own[margin >= margin.median()]].mean(0), dim=0)
    view = normalize(view - (view @ usual)[:, None] * usual)
    members = margin < 0.1
    for _ in range(3):
        null = view[others] @ normalize(view[own[members]].sum(0), dim=0)
        cosines = (view[own] * normalize((unlike & members).float() @ view[own])).sum(1)
        z = (cosines - null.mean()) / (null.std() + 1e-6)
        members = z > APART
    return z
