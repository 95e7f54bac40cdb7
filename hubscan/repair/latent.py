"""The fine-tuning of Iwahana et al.: keep the right answer even under the target's latent shift."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hubscan import progress
from hubscan.detect.latent.shifts import minimal_shifts
from hubscan.errors import ModelError
from hubscan.models.classifier import Classifier
from hubscan.repair.holdout import Holdout
from hubscan.repair.plan import Plan
from hubscan.repair.processes import Processes
from hubscan.repair.training import Pause, Training, cosine, generator

LEARNING_RATE, EPOCHS = 0.01, 50
# The paper leaves these two open.
BATCH, MOMENTUM = 64, 0.9


def default_beta(classes: int) -> float:
    """The paper's value for the nearest of its data sets, which have 10, 43 and 200 classes."""
    return 0.5 if classes <= 20 else 2.0 if classes <= 100 else 0.1


def shifted_loss(
    model: Classifier, pixels: Tensor, labels: Tensor, shift: Tensor, beta: float
) -> Tensor:
    """CE(W h + b, y) + beta * CE(W (h + s) + b, y), for each image."""
    logits = model.logits(pixels)
    shifted = logits + model.affine()[0] @ shift
    plain, moved = (F.cross_entropy(z, labels, reduction="none") for z in (logits, shifted))
    return plain + beta * moved


@contextmanager
def batch_statistics(model: Classifier) -> Iterator[None]:
    """Trains the backbone's BatchNorm. All else stays in eval mode, where the head is affine."""
    in_head = {term.norm for branch in model.head.branches for term in branch.terms}
    layers = model.module.named_modules()
    norms = [m for name, m in layers if isinstance(m, nn.BatchNorm2d) and name not in in_head]
    try:
        for norm in norms:
            norm.training = True
        yield
    finally:
        for norm in norms:
            norm.training = False


class LatentTraining(Training):
    """Each step takes the shift of one random target, or without targets of one random class."""

    divergence = "The fine-tuning diverged. Lower --learning-rate."

    def __init__(
        self, images: Holdout, targets: Sequence[int], processes: Processes, seed: int, plan: Plan
    ) -> None:
        super().__init__(images, processes, seed)
        self.targets = list(targets)
        self.beta = plan.beta or default_beta(self.images.original.num_classes)
        self.epochs = plan.epochs or EPOCHS
        rate = plan.learning_rate or LEARNING_RATE
        self.optimiser = torch.optim.SGD(self.parameters, rate, momentum=MOMENTUM)

    def run(self, pause: Pause) -> None:
        shifts = self.processes.once(self._shifts).to(self.model.device)
        count = len(self.images.training)
        per_epoch = math.ceil(count / BATCH)
        steps = self.epochs * per_epoch
        with progress.task("Fine-tuning", steps) as advance:
            advance(self.step)
            while self.step < steps:
                epoch, place = divmod(self.step, per_epoch)
                order = torch.randperm(count, generator=generator(self.seed, "epoch", epoch))
                chosen = torch.randint(len(shifts), (), generator=generator(self.seed, self.step))
                with batch_statistics(self.model):
                    losses = partial(self._losses, shifts[chosen])
                    rows = order.tensor_split(per_epoch)[place]
                    self.descend(losses, rows, cosine(self.step, steps))
                pause()
                advance(1)
        self.rounds = 1

    def _losses(self, shift: Tensor, rows: Tensor) -> Tensor:
        images, device = self.images.training, self.model.device
        labels = self.images.answers[images.rows[rows]].to(device)
        return shifted_loss(self.model, images.pixels(rows).to(device), labels, shift, self.beta)

    def _shifts(self) -> Tensor:
        weight, bias = (part.cpu() for part in self.images.original.affine())
        features = self.images.training.features
        shifts = minimal_shifts(weight, bias, features, classes=self.targets or None)
        if not (feasible := shifts.isfinite().all(1)).any():
            raise ModelError(
                "No latent shift makes the target win, so the latent method has nothing to train "
                "against. Name another class, or use --method auto."
            )
        return shifts[feasible]
