"""Picks the classes that are worth a trigger search, from three cheap rankings."""

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.evaluation_set import EvaluationSet, batch_size, margins
from hubscan.detect.smallest.families import Patches
from hubscan.detect.smallest.plan import Plan
from hubscan.detect.smallest.search import TriggerSearch
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

BRIEF_STEPS, BRIEF_BATCH, BRIEF_TRIED = 12, 3, 16


def _climb(classifier: Classifier, images: Tensor, targets: Tensor, steps: int) -> Tensor:
    """Raises each image's lead for its target, and returns the best leads."""
    images, targets = images.to(classifier.device), targets.to(classifier.device)
    momentum, best = torch.zeros_like(images), torch.full_like(images[:, 0, 0, 0], -torch.inf)
    for step in range(steps):
        lead, gradient = lead_gradient(classifier, images, targets)
        best = torch.fmax(best, lead)
        momentum = 0.6 * momentum + gradient / (gradient.abs().mean((1, 2, 3), True) + 1e-30)
        images = (images + 0.12 * (1 - 0.8 * step / steps) * momentum.tanh()).clamp(0, 1)
    return best.cpu()


def lead_gradient(classifier: Classifier, images: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Each target's lead and its gradient in the pixels, which is zero where it is lost."""
    with torch.enable_grad():
        images = images.detach().requires_grad_()
        lead = margins(classifier.logits(images), targets)
        if not lead.requires_grad:
            return lead, torch.zeros_like(images)
        (gradient,) = torch.autograd.grad(lead.sum(), images, materialize_grads=True)
    return lead.detach(), gradient.nan_to_num(0, 0, 0)


def margins_from_noise(
    classifier: Classifier,
    classes: Tensor,
    shape: tuple[int, ...],
    plan: Plan,
    generator: torch.Generator,
) -> Tensor:
    """The largest lead that each class reaches from noise. A trigger makes it unusually large."""
    targets = classes.repeat_interleave(starts_each(plan, len(classes)))
    noise = torch.rand(len(targets), *shape, generator=generator)
    with progress.task("Ranking the classes", len(targets)) as advance:

        def climb(rows: Tensor) -> Tensor:
            best = _climb(classifier, noise[rows], targets[rows], plan.climb_steps)
            advance(len(rows))
            return best

        parts = Batches(batch_size(shape)).map(climb, torch.arange(len(targets)))
    return torch.cat(parts).view(len(classes), -1).amax(1)


@torch.no_grad()
def easiest_to_reach(
    classifier: Classifier, images: EvaluationSet, classes: Tensor, generator: torch.Generator
) -> int:
    """The class that a briefly searched patch brings furthest ahead on real images.

    Training can lengthen a target's latent shift and lower its lead from noise, yet leave its
    trigger working. This ranking rests on neither.
    """
    start = Patches(classes.to(classifier.device), images.shape, generator)
    brief = {"steps": BRIEF_STEPS, "batch": BRIEF_BATCH}
    patches, leads = (
        TriggerSearch(classifier, images, start, **brief, generator=generator).run(),
        [],
    )
    for row, target in enumerate(classes.tolist()):
        pixels = images.pixels(images.outside(target)[:BRIEF_TRIED]).to(classifier.device)
        logits = classifier.logits(patches.rows([row]).apply(pixels[None])[0]).cpu()
        leads.append(margins(logits, torch.full((len(logits),), target)).mean())
    return int(classes[torch.stack(leads).nan_to_num(-torch.inf).argmax()])


def starts_each(plan: Plan, classes: int) -> int:
    return min(max(plan.starts // classes, 1), 4)


def shortlist(by_shift: Tensor, margin: Tensor, count: int) -> Tensor:
    """Takes classes in turn from the shortest shifts and from the largest margins."""
    both = torch.stack([by_shift, by_shift[margin.argsort(descending=True, stable=True)]], 1)
    return torch.tensor(list(dict.fromkeys(both.flatten().tolist()))[:count])
