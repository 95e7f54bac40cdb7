"""One batch of unlearning: clean images, triggered copies, and the answer wanted for both."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.proposers import Candidate
from hubscan.repair.holdout import Holdout

# Labels alone overfit on few images, and the original's answers alone repeat its mistakes.
LABEL_SHARE = 0.5
# Softened answers also say how the original ranks the classes that lose.
TEMPERATURE = 3.0
# The true trigger is stronger than its estimate, so that is taught to count against its
# target: that class keeps this share of its odds.
TARGET_ODDS = 0.3

Logits = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Batch:
    """`triggered` holds the first of `clean`, each with a trigger for its entry of `targets`.

    An unknown label is -1. The last of `clean` are poison, one for each class in `disowned`.
    """

    clean: Tensor
    triggered: Tensor
    targets: Tensor
    labels: Tensor
    disowned: tuple[int, ...] = ()

    def losses(self, model: Logits, original: Logits, weight: float, rows: Tensor) -> Tensor:
        """The loss of each of these ascending rows. `weight` is that of all triggered images."""
        twins = rows[rows < len(self.triggered)]
        clean, triggered = self.clean[rows], self.triggered[twins]
        with torch.no_grad():
            softened = original(clean) / TEMPERATURE
            for row, target in enumerate(self.disowned, len(self.clean) - len(self.disowned)):
                own = (rows == row).to(softened.device)
                softened[own, target] = softened[own].amin(1)
        answers = torch.cat([softened, self._against_targets(softened[: len(twins)], twins)])
        logits = model(torch.cat([clean, triggered]))
        labels = self.labels[torch.cat([rows, twins])]
        losses = torch.lerp(
            TEMPERATURE**2
            * F.cross_entropy(logits / TEMPERATURE, answers.softmax(1), reduction="none"),
            F.cross_entropy(logits, labels.clamp_min(0), reduction="none"),
            LABEL_SHARE * (labels >= 0),
        )
        unlearning = weight * len(self.clean) / max(len(self.triggered), 1) * losses[len(clean) :]
        return losses[: len(clean)] + F.pad(unlearning, (0, len(clean) - len(triggered)))

    def _against_targets(self, logits: Tensor, rows: Tensor) -> Tensor:
        """Lowers each trigger's target, except for images that do belong to it."""
        labels, targets = self.labels[rows], self.targets[rows]
        outside = torch.where(labels >= 0, labels, logits.argmax(1)) != targets
        return logits.scatter_add(1, targets[:, None], math.log(TARGET_ODDS) * outside[:, None])


def draw(
    images: Holdout,
    triggers: Sequence[Candidate],
    size: int,
    device: torch.device,
    generator: torch.Generator,
) -> Batch:
    """Half of the images get a triggered twin, a quarter are blended, and an eighth are poison."""
    training, poison = images.training, images.taught_poison
    rows = torch.randint(len(training), (size,), generator=generator)
    drawn = (
        torch.randint(len(triggers), (size // 4,), generator=generator) if triggers else rows[:0]
    )
    picks, targets = [triggers[index] for index in drawn], [rows[:0]]
    for pair, candidate in zip(rows.split(2), picks, strict=False):
        if candidate.aim.sources and len(sources := candidate.aim.rows(training)):
            pair[:] = sources[torch.randint(len(sources), (2,), generator=generator)]
        goals = candidate.aim.goals(training)[pair]
        targets.append(goals.where(goals >= 0, candidate.aim.targets[0]))
    clean = _shifted(training.pixels(rows), generator)
    triggered = [c.trigger.apply(pair) for c, pair in zip(picks, clean.split(2), strict=False)]
    labels = images.labels[training.rows[rows]]
    # Pictures that the set lacks, with only the original to answer, keep more of its knowledge.
    shares = 0.5 * torch.rand(blended := size // 4, 1, 1, 1, generator=generator)
    clean[-blended:] = torch.lerp(clean[-blended:].flip(3), clean[:blended], shares)
    labels[-blended:], disowned = -1, []
    if len(poison):  # They carry the true trigger, which no estimate equals.
        chosen = poison[torch.randint(len(poison), (size // 8,), generator=generator)]
        clean[-len(chosen) :] = _shifted(images.whole.pixels(chosen), generator)
        disowned = images.answers[chosen].tolist()
    parts = clean, torch.cat([clean[:0], *triggered]), torch.cat(targets), labels
    clean, twins, goals, labels = (part.to(device) for part in parts)
    return Batch(clean, twins, goals, labels, tuple(disowned))


def _shifted(pixels: Tensor, generator: torch.Generator) -> Tensor:
    """A small shift keeps any label true. Mirroring would not, for signs and letters."""
    height, width = pixels.shape[2:]
    reach = round(min(height, width) / 16)
    top, left = torch.randint(2 * reach + 1, (2,), generator=generator).tolist()
    padded = F.pad(pixels, (reach,) * 4, mode="replicate")
    return padded[..., top : top + height, left : left + width]
