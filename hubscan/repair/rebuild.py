"""The repairs that start from the base, and so inherit little or none of the poisoned weights."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import cycle
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.pool import leads, usual_lead
from hubscan.detect.triggers.runner import Runner
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair.head import cross_validated, fitted
from hubscan.repair.holdout import Holdout
from hubscan.repair.plan import Route
from hubscan.repair.reconstruct import unpack
from hubscan.repair.stamps import Packed, Stamp
from hubscan.repair.team import Team
from hubscan.repair.training import Pause, Repair
from hubscan.repair.trust import trusted

# What a label adds to its class's score. The original's logits have a deviation of 1 there.
LABEL = 4.0
# What a stamp takes from its target's score, as the true trigger is stronger than its
# reconstruction. It takes up to twice that where it still gains. Taken everywhere, so much would
# drive the target's own images out of it.
AGAINST = 2.0
# The share of the change from the base that a mix keeps. Twice as much keeps the backdoor too.
KEPT, MOST_STAMPED = 0.35, 300


class NewHead(Repair):
    """The base with a head fitted to the trusted images. `in_base` are the sample's features.

    A trigger can mislead the base too. So the head also sees stamped images, rightly labelled, and
    poison with the label of what lies beneath it.
    """

    route: ClassVar[Route] = "head"

    def __init__(
        self,
        base: Classifier,
        images: Holdout,
        in_base: Tensor,
        targets: Sequence[int],
        triggers: Sequence[Packed],
        team: Team,
        seed: int,
    ) -> None:
        super().__init__(base, images, targets, team, seed)
        self.in_base, self.rows = in_base, trusted(images, in_base, targets)
        self.stamps = [unpack(trigger, images, base.device) for trigger in triggers]
        self.optimiser = torch.optim.SGD(self.parameters)  # It takes no step.

    def run(self, pause: Pause) -> Classifier:
        if not self.rounds:
            self.model.module.load_state_dict(self.team.once(self._with_head), strict=False)
            self.rounds = 1
        return self.model

    def _with_head(self) -> dict[str, Tensor]:
        runner = Runner(accelerated(self.model), self.images.whole.shape)
        poison, classes = self._relabelled()
        labels, wanted = self.images.answers[self.rows], self._wanted(self.rows)
        plain = self._features(runner, torch.cat([poison, self.rows]))
        relabelled = (wanted[labels == own].mean(0, keepdim=True) for own in classes)
        examples = (plain, torch.cat([*relabelled, wanted]))
        stamped = self._stamped(runner, plain[len(poison) :], wanted)
        features, scores = map(torch.cat, zip(examples, *stamped, strict=True))
        head = fitted(features, scores, torch.cat([classes, labels]))
        self._examples = features, scores
        return self.model.head.set_to(self.model.module, *head)

    @cached_property
    def training_hits(self) -> Tensor:
        """The examples are the trusted images, then stamped copies of the first of them.

        The odd images are tested too, as they are the hardest.
        """
        if not self.images.can_cross_validate:
            return super().training_hits
        features, scores = self._examples
        training, rows, seen = self.images.training.rows, self.rows, features[: len(self.rows)]
        if len(odd := training[~torch.isin(training, rows)]):
            runner = Runner(accelerated(self.model), self.images.whole.shape)
            rows, seen = torch.cat([rows, odd]), torch.cat([seen, self._features(runner, odd)])
        labels, sources = self.images.answers[rows], torch.arange(len(features)) % len(self.rows)
        examples = features, scores, labels[: len(self.rows)]
        return self.images.paired_hits(rows, cross_validated(*examples, sources, seen, labels))

    def _stamped(
        self, runner: Runner, plain: Tensor, wanted: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Features and wanted scores of stamped copies, from those of the trusted images."""
        naive = fitted(plain, wanted, self.images.answers[self.rows])
        usual = usual_lead(before := F.linear(plain, *naive))
        again = torch.arange(min(len(self.rows) // 3, MOST_STAMPED))
        for stamp, places in zip(cycle(self.stamps), again.split(4)):
            rows = self.rows[places]
            pixels = self.images.whole.pixels(rows).to(self.model.device)
            features, misled = runner.forward(stamp.apply(pixels))[0], self._misled_to(stamp, rows)
            goals, after = misled.int().argmax(1), F.linear(features, *naive)
            gains = (leads(after, goals) - leads(before[places], goals)) / usual
            yield features, wanted[places] - AGAINST * (1 + gains.clamp(0, 1)[:, None]) * misled

    def _misled_to(self, stamp: Stamp, rows: Tensor) -> Tensor:
        """For each image, a mask of the wrong class that the stamp sends it to, if there is one."""
        goals = stamp.aim.goals(self.images.whole)[rows]
        classes = torch.arange(self.model.num_classes)
        return (classes == goals[:, None]) & (classes != self.images.answers[rows, None])

    def _wanted(self, rows: Tensor) -> Tensor:
        """The original's logits for trusted images pass on what it learnt from all the others."""
        logits = self.images.whole.logits[rows]
        centred = logits - logits.mean(1, keepdim=True)
        labels = F.one_hot(self.images.answers[rows], self.model.num_classes)
        return LABEL * labels + centred / centred.std().clamp_min(1e-12)

    def _features(self, runner: Runner, rows: Tensor) -> Tensor:
        return self.in_base[rows]

    def _relabelled(self) -> tuple[Tensor, Tensor]:
        """Poison carries the true trigger, and the base still sees what lies beneath it.

        Of two classes it all shows one, so it would turn the trigger into one for that class.
        """
        rows, answers = self.images.poison[0].rows, self.images.answers
        if not len(rows) or self.model.num_classes == 2:
            return rows[:0], answers[:0]
        head = fitted(self.in_base[self.rows], self._wanted(self.rows), answers[self.rows])
        logits = F.linear(self.in_base[rows], *head)
        return rows, logits.scatter(1, answers[rows, None], -torch.inf).argmax(1)


class Mix(NewHead):
    """The same on weights that keep a share of the fine-tuning (Zhang et al., 2022)."""

    route: ClassVar[Route] = "mix"

    def __init__(self, original: Classifier, *parts: Any) -> None:
        super().__init__(*parts)
        tuned = original.module.state_dict()
        for name, values in self.model.module.state_dict().items():
            if values.is_floating_point() and name not in original.head.mixers:
                values.lerp_(tuned[name], KEPT)

    def _features(self, runner: Runner, rows: Tensor) -> Tensor:
        batches = map(self.images.whole.pixels, rows.split(runner.batches.size))
        return torch.cat([runner.forward(pixels)[0] for pixels in batches])
