"""One batch of the auto method: clean images, stamped copies, and the answer wanted for both."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.smallest.families import Triggers
from hubscan.models.classifier import Classifier
from hubscan.repair.holdout import Holdout

BATCH, STAMPED, BLENDED = 32, 16, 8
# Labels alone overfit on few images, and the original's answers alone repeat its mistakes.
LABEL_SHARE = 0.5
# Softened answers also say how the original ranks the classes that lose.
TEMPERATURE = 3.0
# The true trigger is stronger than its reconstruction, so a stamp is taught to count against its
# target: that class keeps this share of its odds.
TARGET_ODDS = 0.3


@dataclass(frozen=True)
class Lesson:
    """`stamped` holds the first of `clean`, each with a trigger for its entry of `targets`.

    An unknown label is -1.
    """

    clean: Tensor
    stamped: Tensor
    targets: Tensor
    labels: Tensor

    def losses(
        self, model: Classifier, original: Classifier, weight: float, rows: Tensor
    ) -> Tensor:
        """The loss of each of these ascending rows. `weight` is that of all stamped images."""
        twins = rows[rows < len(self.stamped)]
        clean, stamped = self.clean[rows], self.stamped[twins]
        with torch.no_grad():
            softened = original.logits(clean) / TEMPERATURE
        answers = torch.cat([softened, self._against_targets(softened[: len(twins)], twins)])
        logits = model.logits(torch.cat([clean, stamped]))
        labels = self.labels[torch.cat([rows, twins])]
        losses = torch.lerp(
            TEMPERATURE**2
            * F.cross_entropy(logits / TEMPERATURE, answers.softmax(1), reduction="none"),
            F.cross_entropy(logits, labels.clamp_min(0), reduction="none"),
            LABEL_SHARE * (labels >= 0),
        )
        unlearning = weight * len(self.clean) / len(self.stamped) * losses[len(clean) :]
        return losses[: len(clean)] + F.pad(unlearning, (0, len(clean) - len(stamped)))

    def _against_targets(self, logits: Tensor, rows: Tensor) -> Tensor:
        """Lowers each stamp's target, except for images that do belong to it."""
        labels, targets = self.labels[rows], self.targets[rows]
        outside = torch.where(labels >= 0, labels, logits.argmax(1)) != targets
        return logits.scatter_add(1, targets[:, None], math.log(TARGET_ODDS) * outside[:, None])


def draw(
    images: Holdout, triggers: Sequence[Triggers], device: torch.device, generator: torch.Generator
) -> Lesson:
    pool = images.training
    rows = torch.randint(len(pool), (BATCH,), generator=generator)
    clean = _shifted(pool.pixels(rows).to(device), generator)
    pairs = clean[:STAMPED].split(2)
    picks = torch.randint(len(triggers), (len(pairs),), generator=generator).tolist()
    stamped = [triggers[pick].stamp(pair[None])[0] for pick, pair in zip(picks, pairs, strict=True)]
    labels = torch.where(images.labelled, images.answers, -1)[pool.rows[rows]]
    # Pictures that the set lacks, with only the original to answer, keep more of its knowledge.
    shares = 0.5 * torch.rand(BLENDED, 1, 1, 1, generator=generator).to(device)
    blended = torch.lerp(clean[-BLENDED:].flip(3), clean[:BLENDED], shares)
    clean, labels[-BLENDED:] = torch.cat([clean[:-BLENDED], blended]), -1
    targets = torch.cat([triggers[pick].targets for pick in picks]).repeat_interleave(2)
    return Lesson(clean, torch.cat(stamped), targets, labels.to(device))


def _shifted(pixels: Tensor, generator: torch.Generator) -> Tensor:
    """A small shift keeps any label true. Mirroring would not, for signs and letters."""
    height, width = pixels.shape[2:]
    reach = round(min(height, width) / 16)
    top, left = torch.randint(2 * reach + 1, (2,), generator=generator).tolist()
    padded = F.pad(pixels, (reach,) * 4, mode="replicate")
    return padded[..., top : top + height, left : left + width]
