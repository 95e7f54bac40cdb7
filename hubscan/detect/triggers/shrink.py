"""The search for the smallest trigger that serves an aim.

A budget shrinks while its trigger works on nearly all of a fresh batch and grows otherwise, so it
settles at the size that the aim needs.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet, margins
from hubscan.detect.runner import Runner
from hubscan.detect.triggers.aim import Aim
from hubscan.detect.triggers.shrinking import Shrinking

# An image counts as turned once its goal leads by this share of the model's usual lead. Planted
# triggers win outright, while accidental ones only just cross the boundary.
CONFIDENCE = 0.7
SUCCESS, WARM_UP, BATCH = 0.85, 5, 8


def shrink(
    runner: Runner,
    images: EvaluationSet,
    aimed: Sequence[tuple[Shrinking, Aim]],
    generator: torch.Generator,
    *,
    steps: int,
    batch: int = BATCH,
    fixed: bool = False,
) -> None:
    """With `fixed`, the budgets stay as they are."""
    usual = max(margins(images.logits, images.predicted).median().item(), 1e-6)
    active = [(trigger, aim.rows(images), aim.goals(images)) for trigger, aim in aimed]
    for step in range(steps if aimed else 0):
        done, batches, triggered, goals = step / steps, [], [], []
        for trigger, rows, wanted in active:
            drawn = rows[torch.randint(len(rows), (batch,), generator=generator)]
            batches.append(images.pixels(drawn))
            triggered.append(trigger.apply(batches[-1]))
            goals.append(wanted[drawn])
        found = (own.split(batch) for own in _leads(runner, torch.cat(triggered), torch.cat(goals)))
        for (trigger, *_), pixels, gradient, lead in zip(active, batches, *found, strict=True):
            shortfall = CONFIDENCE - lead / usual
            change = SUCCESS - (shortfall < 0).float().mean().item()
            change = min(max(change, 0 if step < WARM_UP else -1), 1 - SUCCESS)
            growth = 1 if fixed else math.exp(trigger.AGILITY * (1 - 0.7 * done) * change)
            trigger.budget = min(trigger.budget * growth, trigger.LARGEST)
            # Weights of a softplus loss, scaled so that they cannot all round to zero.
            weights = F.logsigmoid(4 * shortfall).softmax(0)
            trigger.learn(pixels, weights[:, None, None, None] * gradient, done)


def _leads(runner: Runner, pixels: Tensor, goals: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of each image's margin, and the margin."""
    leads = torch.zeros(len(goals))

    def lead(logits: Tensor, rows: Tensor) -> Tensor:
        own = margins(logits, goals[rows])
        leads[rows] = own.detach().nan_to_num(0, 0, 0)
        return own

    return runner.gradient(pixels, lead), leads
