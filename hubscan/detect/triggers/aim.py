"""Which classes a trigger moves, and where to."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.evidence import WORKS

UNTOUCHED = -1
LEAST_FOR_A_PAIR = 4


@dataclass(frozen=True)
class Aim:
    """Sends each of `sources` to the target at the same position.

    Without sources it sends every other class to its one target.
    """

    targets: tuple[int, ...]
    sources: tuple[int, ...] = ()

    def goals(self, images: EvaluationSet) -> Tensor:
        """For each image a class, or UNTOUCHED."""
        table = torch.full(images.logits.shape[1:], UNTOUCHED if self.sources else self.targets[0])
        if self.sources:
            table[list(self.sources)] = torch.tensor(self.targets)
        else:
            table[self.targets[0]] = UNTOUCHED
        return table[images.predicted]

    def rows(self, images: EvaluationSet) -> Tensor:
        """The images that it should move."""
        return (self.goals(images) != UNTOUCHED).nonzero()[:, 0]

    def success(self, images: EvaluationSet, logits: Tensor) -> float:
        """Given the `logits` of the images with the trigger."""
        return (logits.argmax(1) == self.goals(images))[self.rows(images)].float().mean().item()


def served(images: EvaluationSet, logits: Tensor) -> Aim:
    """The widest aim that a trigger works for, given the `logits` of the images with it.

    That is all classes to one, each class to its own target, or one class to another. Failing any,
    it is the class that the trigger raises most.
    """
    own, change = images.predicted, logits.nan_to_num(0) - images.logits
    rises = (change - change.mean(1, keepdim=True)).scatter(1, own[:, None], 0.0)
    target = int(rises.sum(0).argmax())

    success = partial(Aim.success, images=images, logits=logits)
    sources = (own.bincount() >= LEAST_FOR_A_PAIR).nonzero()[:, 0].tolist()
    votes = logits.scatter(1, own[:, None], -torch.inf).softmax(1).nan_to_num(0)
    each = [int(votes[own == source].sum(0).argmax()) for source in sources]
    all_to_all = [Aim(tuple(each), tuple(sources))] if 2 * len(set(each)) > len(each) > 1 else []
    one_source = [Aim((target,), (source,)) for source in sources if source != target]
    aims = Aim((target,)), *all_to_all, *sorted(one_source, key=success)[-1:]
    return next((aim for aim in aims if success(aim) >= WORKS), aims[0])
