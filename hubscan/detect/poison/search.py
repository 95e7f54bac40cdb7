"""Looks for images that share a direction in which the well-labelled ones do not vary."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hubscan.detect.poison.algebra import CHUNK, by_class, spaced, whitening
from hubscan.detect.poison.content import COPIES, MOST_COMPARED, Content

LEAST_MEMBERS, MOST_VOTERS, MOST_CANDIDATES, KNOTS = 5, 512, 6, 6
APART, LEAST_MEAN = 3.5, 4.3
"""In deviations of the reference images: for a member, and for a group on average."""


class Candidate(NamedTuple):
    rows: Tensor
    """Most typical first."""
    scores: Tensor
    """In deviations of the reference images."""
    outside: Tensor
    """Reference images that score as members do."""

    @property
    def apart(self) -> float:
        return float(self.scores.mean())


class View:
    """One of the readings, whitened so that what is rare in it counts most."""

    def __init__(self, values: Tensor, rows: Tensor, content: Content, reference: Tensor) -> None:
        self.values, self.rows = values, rows
        sample = values[spaced(rows, CHUNK)].float()
        self.mean, deviation = sample.mean(0), sample.std(0)
        scale = 1 / (deviation + 0.1 * deviation.median() + 1e-6)
        sample = (sample - self.mean) * scale
        self.matrix = scale[:, None] * whitening(sample.T @ sample / len(sample), 0.6)
        fitting, classes = (content.margin > 0).nonzero()[:, 0], len(content.counts)
        self.means = torch.zeros(classes, values.shape[1])
        for part in fitting.split(CHUNK):
            self.means += by_class(self(part), content.labels[part], classes)
        self.means /= content.labels[fitting].bincount(minlength=classes)[:, None] + 2
        self.reference = self(reference) - self.means[content.labels[reference]]

    def __call__(self, rows: Tensor) -> Tensor:
        return normalize((self.values[self.rows[rows]].float() - self.mean) @ self.matrix)


class Search:
    """`rows` are the labelled ones of the readings. All other rows here count among those."""

    def __init__(self, readings: Sequence[Tensor], rows: Tensor, content: Content) -> None:
        self.content = content
        self.reference = spaced((content.margin > 0).nonzero()[:, 0], MOST_COMPARED)
        self.views = [View(values, rows, content, self.reference) for values in readings]

    def candidates(self, rows: Tensor) -> list[Candidate]:
        """The groups among `rows` that stand out most against the reference images elsewhere."""
        votes = _Votes(self, rows)
        rough = (found for view in range(len(self.views)) for found in votes.grow(view))
        return _distinct([*map(votes.settle, _distinct([*rough]))])


class _Votes:
    """An image scores by its cosines with the members, less what its rival class would score.

    Only the `voters` among the members count, which keeps the work linear in a class's size.
    """

    def __init__(self, search: Search, rows: Tensor) -> None:
        content, outside = search.content, ~torch.isin(search.reference, rows)
        self.rows, self.reference = rows, search.reference[outside]
        worst, rest = content.margin[rows].argsort().tensor_split([MOST_VOTERS // 2])
        self.voters = torch.cat([worst, spaced(rest, MOST_VOTERS // 2)])
        voters, chunks = rows[self.voters], rows.split(CHUNK)
        self.margin, shown = content.margin[voters], content.unit(voters)
        # No image votes for itself or for its copies.
        unlike = torch.cat([content.unit(part) @ shown.T < COPIES for part in chunks])
        self.own, self.others, self.mutual = [], [], []
        for view in search.views:
            voting = view(voters).T
            cosines = torch.cat([view(part) @ voting for part in chunks]).mul_(unlike)
            self.mutual.append(cosines[self.voters])
            self.own.append(cosines.sub_((view.means @ voting)[content.rival[rows]]))
            self.others.append((view.reference @ voting)[outside])

    def grow(self, view: int) -> Iterator[Candidate]:
        margin = self.margin[:, None]
        misfits = margin < 0, margin < -3, margin <= margin.quantile(0.1)
        members = torch.cat([*misfits, self._ends(view), self._knots(view)], 1)
        for least in (2.5, 2.5, APART, APART, APART):
            own, others = self._scores(view, members.float())
            voting = own[self.voters]
            members = voting >= _cut(own, least).minimum(voting.topk(4, dim=0).values[-1])
        cuts = _cut(own, APART)
        large = ((own > cuts).sum(0) >= LEAST_MEMBERS).nonzero()[:, 0].tolist()
        yield from (self._candidate(own[:, at], others[:, at], cuts[at]) for at in large)

    def settle(self, found: Candidate) -> Candidate:
        """Scores with all views together, each weighed by what it adds."""
        for _ in range(2):
            is_member = torch.isin(self.rows, found.rows)
            if not (members := is_member[self.voters, None].float()).any():
                break
            scores = zip(*(self._scores(v, members) for v in range(len(self.own))), strict=True)
            own, others = (torch.cat(columns, 1) for columns in scores)
            overlap = others.T @ others / len(others) + 0.1 * torch.eye(len(self.own))
            weights = torch.linalg.solve(overlap, own[is_member].mean(0)).clamp_min(0)
            weights /= (others @ weights).std() + 1e-9
            found = self._candidate(own @ weights, others @ weights, _cut(own @ weights, APART))
        return found

    def _ends(self, view: int) -> Tensor:
        """Seeds for large groups: either end of the two axes along which the voters spread."""
        mutual = self.mutual[view] - self.mutual[view].mean(0)
        mutual -= mutual.mean(1, keepdim=True)
        axes = torch.stack([self.margin.clamp(-5, 5), (2.4 * torch.arange(len(mutual))).sin()], 1)
        for _ in range(12):
            axes = torch.linalg.qr(mutual @ axes + 0.5 * axes)[0]
        return torch.cat([axes, -axes], 1) > 0.7 / len(axes) ** 0.5

    def _knots(self, view: int) -> Tensor:
        """Seeds for small groups: voters that lie closer to their nearest than those to theirs."""
        scores = self.own[view][self.voters] / (self.others[view].std(0) + 1e-6)
        near = scores.topk(LEAST_MEMBERS - 1, dim=0)
        tight = near.values.mean(0)
        peaks = (tight * (tight >= tight[near.indices].amax(0))).topk(KNOTS).indices
        knots = torch.cat([peaks[None], near.indices[:, peaks]])
        return torch.zeros(len(scores), KNOTS, dtype=torch.bool).scatter_(0, knots, True)

    def _scores(self, view: int, members: Tensor) -> tuple[Tensor, Tensor]:
        others = self.others[view] @ members
        deviation = others.std(0) + 1e-6
        return self.own[view] @ members / deviation, others / deviation

    def _candidate(self, own: Tensor, others: Tensor, cut: Tensor) -> Candidate:
        best, order = own.topk(int((own > cut).sum()))
        return Candidate(self.rows[order], best, self.reference[others > cut])


def _cut(scores: Tensor, least: float) -> Tensor:
    """Halfway to the members. Far out they scatter more than the others, so less than that."""
    high = scores * (scores > APART)
    mean = high.square().sum(0) / high.sum(0).clamp_min(1)  # leans to the stronger of two groups
    return (mean / 2).minimum((APART * mean).sqrt()).clamp_min(least)


def _distinct(found: list[Candidate]) -> list[Candidate]:
    """What other classes have as often is no mark of this one."""
    found = [c for c in found if c.apart > LEAST_MEAN]
    found = [c for c in found if len(c.rows) - len(c.outside) >= LEAST_MEMBERS]
    kept: list[tuple[Candidate, set[int]]] = []
    for candidate in sorted(found, key=lambda c: (3 - c.apart) * min(len(c.rows), 30) ** 0.5):
        rows = set(candidate.rows.tolist())
        if all(len(rows & other) < 0.7 * len(rows | other) for _, other in kept):
            kept.append((candidate, rows))
    return [candidate for candidate, _ in kept[:MOST_CANDIDATES]]
