"""The search for the smallest trigger that sends other images to a class.

Each trigger has a size budget. The budget shrinks while the trigger works on nearly all of a fresh
batch and grows otherwise, so it settles at the size that the class needs.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet, batch_size, margins
from hubscan.detect.smallest.families import Triggers, rms
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

# An image counts as flipped once the target leads by this share of the model's usual lead. Planted
# triggers win outright, while accidental ones only just cross the boundary.
CONFIDENCE = 0.7
SUCCESS = 0.85
MOMENTUM = 0.7
WARM_UP = 5


class TriggerSearch:
    """Improves `triggers` over `steps` steps, each on `batch` images per trigger."""

    def __init__(
        self,
        classifier: Classifier,
        observed: EvaluationSet,
        triggers: Triggers,
        *,
        steps: int,
        batch: int,
        generator: torch.Generator,
    ) -> None:
        self.classifier, self.observed, self.triggers = classifier, observed, triggers
        self.steps, self.batch, self.generator = steps, batch, generator
        self.taken = self.image_steps = 0
        self.together = Batches(max(1, batch_size(observed.shape) // batch))
        self.usual_margin = max(margins(observed.logits, observed.predicted).median().item(), 1e-6)
        self.budget = torch.full(triggers.targets.shape, triggers.start, device=classifier.device)
        self.momentum = torch.zeros_like(triggers.values)
        self.steered = torch.zeros_like(self.budget)
        """For each trigger, the number of steps that had a usable gradient."""

    def run(self) -> Triggers:
        while self.taken < self.steps:
            self.step()
        return self.triggers

    def step(self) -> None:
        triggers, done = self.triggers, self.taken / self.steps
        drawn = torch.stack([self._draw(target) for target in triggers.targets.tolist()])
        results = self.together.map(
            lambda group: self._gradient(triggers.rows(group), drawn[group].flatten()),
            torch.arange(len(drawn)),
        )
        gradient, success = map(torch.cat, zip(*results, strict=True))

        strength = rms(gradient)
        usable = strength.isfinite() & (strength > 0)
        self.steered += usable.flatten()
        self.momentum = MOMENTUM * self.momentum - torch.where(usable, gradient / strength, 0)
        change = (SUCCESS - success).clamp(0 if self.taken < WARM_UP else -1, 1 - SUCCESS)
        growth = (triggers.agility * (1 - 0.7 * done) * change).exp()
        self.budget = (self.budget * growth).clamp_max(triggers.largest)
        triggers.move(self.momentum, torch.full_like(self.budget, 1 - 0.8 * done), self.budget)
        self.taken += 1
        self.image_steps += len(triggers.targets) * self.batch

    def _gradient(self, triggers: Triggers, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's gradient for each trigger, and the share of its batch that it flips."""
        images = (
            self.observed.pixels(rows).to(self.classifier.device).unflatten(0, (-1, self.batch))
        )
        with torch.enable_grad():
            values = triggers.values.requires_grad_()
            logits = self.classifier.logits(triggers.apply(images).flatten(0, 1))
            lead = margins(logits, triggers.targets.repeat_interleave(self.batch))
            shortfall = (CONFIDENCE - lead / self.usual_margin).view(-1, self.batch)
            # Weights of a softplus loss, scaled so that they cannot all round to zero.
            weights = F.logsigmoid(4 * shortfall.detach()).softmax(1)
            loss = (weights * shortfall).sum()
            found = (
                torch.autograd.grad(loss, values, allow_unused=True)[0]
                if loss.requires_grad
                else None
            )
        return torch.zeros_like(values) if found is None else found, (shortfall < 0).float().mean(1)

    def _draw(self, target: int) -> Tensor:
        outside = self.observed.outside(target)
        return outside[torch.randint(len(outside), (self.batch,), generator=self.generator)]
