"""One batch of the auto method: clean images, stamped copies, and the answer wanted for both."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.repair.holdout import Holdout
from hubscan.repair.stamps import Stamp

# Labels alone overfit on few images, and the original's answers alone repeat its mistakes.
LABEL_SHARE = 0.5
# Softened answers also say how the original ranks the classes that lose.
TEMPERATURE = 3.0
# The true trigger is stronger than its reconstruction, so a stamp is taught to count against its
# target: that class keeps this share of its odds.
TARGET_ODDS = 0.3

Logits = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Lesson:
    """`stamped` holds the first of `clean`, each with a trigger for its entry of `targets`.

    An unknown label is -1. The last of `clean` are poison, one for each class in `disowned`.
    """

    clean: Tensor
    stamped: Tensor
    targets: Tensor
    labels: Tensor
    disowned: tuple[int, ...] = ()

    def losses(self, model: Logits, original: Logits, weight: float, rows: Tensor) -> Tensor:
        """The loss of each of these ascending rows. `weight` is that of all stamped images."""
        twins = rows[rows < len(self.stamped)]
        clean, stamped = self.clean[rows], self.stamped[twins]
        with torch.no_grad():
            softened = original(clean) / TEMPERATURE
            for row, target in enumerate(self.disowned, len(self.clean) - len(self.disowned)):
                own = (rows == row).to(softened.device)
                softened[own, target] = softened[own].amin(1)
        answers = torch.cat([softened, self._against_targets(softened[: len(twins)], twins)])
        logits = model(torch.cat([clean, stamped]))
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
    images: Holdout,
    stamps: Sequence[Stamp],
    size: int,
    device: torch.device,
    generator: torch.Generator,
) -> Lesson:
    """Half of the images get a stamped twin, and a quarter are blended."""
    pool, poison = images.training, images.poison[0]
    rows = torch.randint(len(pool), (size,), generator=generator)
    picks = [stamps[i] for i in torch.randint(len(stamps), (size // 4,), generator=generator)]
    targets = []
    for pair, stamp in zip(rows.split(2), picks, strict=False):
        if stamp.aim.sources and len(sources := stamp.aim.images(pool)):
            pair[:] = sources[torch.randint(len(sources), (2,), generator=generator)]
        goals = stamp.aim.goals(pool)[pair]
        targets.append(goals.where(goals >= 0, stamp.aim.targets[0]))
    clean = _shifted(pool.pixels(rows).to(device), generator)
    stamped = [stamp.apply(pair) for stamp, pair in zip(picks, clean.split(2), strict=False)]
    labels = torch.where(images.labelled, images.answers, -1)[pool.rows[rows]]
    # Pictures that the set lacks, with only the original to answer, keep more of its knowledge.
    shares = 0.5 * torch.rand(blended := size // 4, 1, 1, 1, generator=generator).to(device)
    clean[-blended:] = torch.lerp(clean[-blended:].flip(3), clean[:blended], shares)
    labels[-blended:], disowned = -1, []
    if len(poison):  # They carry the true trigger, which no reconstruction equals.
        chosen = torch.randint(len(poison), (size // 8,), generator=generator)
        clean[-len(chosen) :] = poison.pixels(chosen).to(device)
        disowned = images.answers[poison.rows[chosen]].tolist()
    goals, labels = torch.cat(targets).to(device), labels.to(device)
    return Lesson(clean, torch.cat(stamped), goals, labels, tuple(disowned))


def _shifted(pixels: Tensor, generator: torch.Generator) -> Tensor:
    """A small shift keeps any label true. Mirroring would not, for signs and letters."""
    height, width = pixels.shape[2:]
    reach = round(min(height, width) / 16)
    top, left = torch.randint(2 * reach + 1, (2,), generator=generator).tolist()
    padded = F.pad(pixels, (reach,) * 4, mode="replicate")
    return padded[..., top : top + height, left : left + width]
