"""The same measurements for every candidate, on images that no search saw."""

from typing import NamedTuple

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet, margin_shift, margins, usual_margin
from hubscan.detect.evidence import Search
from hubscan.detect.imitation import Inside
from hubscan.detect.proposers import Candidate
from hubscan.detect.runner import Reader
from hubscan.detect.scan import FEW_EXAMPLES, Scan

# In usual margins. Without it, near copies of one image would give any trigger a steady margin.
LEAST_SCATTER = 0.1


class Measured(NamedTuple):
    candidate: Candidate
    search: Search
    flipped: EvaluationSet
    """The images that the trigger sent where it aims."""


def measure(candidate: Candidate, scan: Scan, images: slice, *, full: bool) -> Measured:
    """On these of the test images that it aims at. A screening leaves out all but the logits."""
    trigger, aim = candidate.trigger, candidate.aim
    unseen = scan.test_set.subset(aim.rows(scan.test_set)[images])
    goals, triggered = aim.goals(unseen), trigger.apply(unseen.pixels(torch.arange(len(unseen))))
    scarce = scan.shows_classes and not scan.images.shows(aim.targets)
    # Traces also hold what the images lack of a scarce class.
    statistics, change = (scan.statistics, scan.weight_change) if full else (None, None)
    readers: list[Reader] = [statistics.channels.reading] if statistics and not scarce else []
    readers += [change.reading] if change and not scarce else []
    features, logits, *readings = (scan.exact if full else scan.fast).forward(triggered, readers)
    after, usual = margins(logits, goals), usual_margin(scan.images.logits)
    reference, head = (scan.reference, scan.refitted_head) if full else (None, None)
    shift = success = refitted = None
    if reference:
        shift, success = map(_rounded, reference.effect(unseen, triggered, goals))
    if head:
        refitted = _rounded(head.shift(unseen.features, features, goals) / usual)
    inside, relative_shift = Inside(), None
    if full and scan.small and not aim.sources:
        inside = scan.imitation.of(triggered, unseen.rows, aim.targets[0])
        # On generic images a shift only tells which class they happen to resemble.
        relative_shift = None if scan.generic else _relative_shift(scan.shifts, aim.targets[0])
    search = Search(
        trigger.family,
        aim.targets[0],
        round(trigger.size, 4),
        _share(after > 0),
        converged=bool(after.isfinite().all()),
        pairs=tuple(zip(aim.sources, aim.targets, strict=False)),
        grey=trigger.grey,
        unseen_images=len(unseen),
        gain=_rounded(margin_shift(unseen.logits, logits, goals) / usual),
        control_gain=shift,
        control_flip_rate=success,
        likeness=_similarity(
            features - unseen.features, goals, aim.goals(scan.images), scan.images
        ),
        grip=_rounded(after.mean() / after.std().clamp_min(LEAST_SCATTER * usual)),
        imprint=_rounded(statistics.match(readings[0], unseen))
        if statistics and readings
        else None,
        surge=_rounded(readings[-1].mean()) if change and readings else None,
        recalled=candidate.inverted,
        scarce=scarce,
        poison=scan.training.evidence(aim.targets) if scan.training else None,
        proposer=candidate.proposer,
        refitted_gain=refitted,
        inner_similarity=inside.similarity,
        excess_activation=inside.excess,
        relative_shift=relative_shift,
    )
    return Measured(candidate, search, unseen.subset(after > 0))


def _similarity(
    effects: Tensor, goals: Tensor, all_goals: Tensor, images: EvaluationSet
) -> float | None:
    """The cosine, in the features, between a trigger's effect and the way to its target's images.

    Poisoned images would make any planted trigger look like its class. So the target's images are
    taken from those least like the effect, and only a third as many as a class has on average.
    """
    count, found = len(images) // images.logits.shape[1], []
    for target in goals.unique().tolist():
        effect, start = effects[goals == target].mean(0), images.features[all_goals == target]
        ways = images.features[images.predicted == target] - start.mean(0)
        if min(count, len(ways)) <= FEW_EXAMPLES:
            continue
        order = torch.cosine_similarity(ways, effect[None]).argsort()
        ways = ways[order[: max(FEW_EXAMPLES, min(count, len(ways)) // 3)]]
        way = ways.mean(0)
        # The mean of few examples is longer than the true way, by their scatter.
        squared = way.square().sum()
        length = (squared - ways.var(0).sum() / len(ways)).clamp_min(squared / 2).sqrt()
        found.append(effect @ way / (effect.norm() * length + 1e-30))
    return _rounded(torch.stack(found).mean()) if found else None


def _relative_shift(shifts: Tensor, target: int) -> float | None:
    others = shifts[shifts.isfinite() & (torch.arange(len(shifts)) != target)]
    ratio = shifts[target] / others.quantile(0.5) if len(others) else torch.tensor(torch.nan)
    return max(_rounded(ratio), 0.001) if ratio.isfinite() else None


def _share(mask: Tensor) -> float:
    return _rounded(mask.float().mean())


def _rounded(value: Tensor) -> float:
    return round(value.nan_to_num(0, 0, 0).item(), 3)
