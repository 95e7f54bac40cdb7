"""Unlearns reconstructed triggers, while the original model teaches the answers on clean images.

BatchNorm keeps its stored statistics throughout, so few images cannot spoil them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.evidence import Detection
from hubscan.detect.options import Effort
from hubscan.models.classifier import Classifier
from hubscan.models.fast import in_bfloat16
from hubscan.repair import lesson
from hubscan.repair.holdout import Holdout
from hubscan.repair.reconstruct import reconstruct, refine, success, unpack
from hubscan.repair.remains import still_works
from hubscan.repair.stamps import Packed, Stamp
from hubscan.repair.team import Team
from hubscan.repair.training import Pause, Repair, State, cosine, generator


class Schedule(NamedTuple):
    stage_steps: int
    warm_up: int
    batch: int
    rate: float
    """As a share of each tensor's root mean square, so that one rate suits any architecture."""
    frozen: float
    """The share of the tensors, from the first, that stay as they are unless the trigger lasts."""


SMALL = Schedule(80, 10, 32, 1e-2, 0.0)
# A pretrained backbone forgets a trigger soon, and at a higher rate or in its first half much else.
PHOTOGRAPHS = Schedule(9, 4, 16, 3e-3, 0.5)
# A round has stages, each of which starts by fitting the triggers to the model as it now is.
STAGES: dict[Effort, int] = {"quick": 2, "standard": 5, "thorough": 12}
UNLEARNING = 0.2
# The shares of the change that are tried, largest first, when all of it costs too much accuracy.
MIXES = (0.9, 0.8, 0.7)
# The part of the allowed drop that is aimed at. The rest is for rounding to the stored dtype.
AIM = 0.75
# A round that loses this much accuracy has ruined the weights, and the work starts again.
RUIN = 0.1


class AutoRepair(Repair):
    """`triggers` were reconstructed on the original. `allowed` is the accuracy it may lose."""

    route = "unlearn"
    most_rounds = 4

    def __init__(
        self,
        original: Classifier,
        images: Holdout,
        triggers: Sequence[Packed],
        team: Team,
        seed: int,
        effort: Effort,
        allowed: float,
    ) -> None:
        aims = (unpack(trigger, images, original.device).aim for trigger in triggers)
        targets = list(dict.fromkeys(target for aim in aims for target in aim.targets))
        super().__init__(original, images, targets, team, seed)
        self.first, self.latest, self.bank = list(triggers), list(triggers), list(triggers)
        self.schedule = schedule = SMALL if images.small else PHOTOGRAPHS
        self.steps, self.allowed = STAGES[effort] * schedule.stage_steps, allowed
        self.pace, self.weight, self.settled = 1.0, UNLEARNING, False
        example = images.training.pixels(torch.arange(2))
        self.halved = not images.small and in_bfloat16(original, example) is not original
        sizes = (p.detach().square().mean().sqrt().clamp_min(0.01).item() for p in self.parameters)
        groups = zip(self.parameters, sizes, strict=True)
        self.optimiser = torch.optim.Adam(
            [{"params": [parameter], "lr": schedule.rate * size} for parameter, size in groups],
            betas=(0.9, 0.95),  # The first gradients are huge, and must be forgotten soon.
        )
        self.tensors = self.parameters
        self._freeze(schedule.frozen)

    def run(self, pause: Pause) -> Classifier:
        while not self.settled:
            self._train(pause)
            self._review()
            pause()
        return self.model

    def retry(self, check: Detection) -> bool:
        if self.rounds >= self.most_rounds:
            return False
        draws = generator(self.seed, "again", self.rounds)
        targets = check.targets or self.targets
        fresh = self.team.once(
            partial(reconstruct, self.model, self.images, targets, check.findings, draws)
        )
        self.targets += [target for target in targets if target not in self.targets]
        self.latest, self.bank = self.latest + fresh, self.bank + fresh
        self.settled = False
        self._freeze(0.0)
        return True

    def state(self) -> State:
        own = (self.latest, self.bank, self.pace, self.weight, self.settled, self.frozen)
        return super().state() | {"auto": own}

    def resume(self, state: State) -> None:
        super().resume(state)
        self.latest, self.bank, self.pace, self.weight, self.settled, frozen = state["auto"]
        self._freeze(frozen)

    def _freeze(self, share: float) -> None:
        self.frozen, early = share, round(share * len(self.tensors))
        for place, tensor in enumerate(self.tensors):
            tensor.requires_grad_(place >= early)
        self.parameters = self.tensors[early:]

    def _train(self, pause: Pause) -> None:
        device, (stage_steps, warm_up, size, *_) = self.model.device, self.schedule
        triggers: list[Stamp] = []
        student, teacher = (partial(self._logits, model) for model in (self.model, self.original))
        with progress.task(f"Fine-tuning, round {self.rounds + 1}", self.steps) as advance:
            advance(self.step)
            while self.step < self.steps:
                draws = generator(self.seed, self.rounds, self.step)
                if self.step % stage_steps == 0:
                    self.latest = self.team.once(self._refined)
                    self.bank, triggers = self.bank + self.latest, []
                if not triggers:  # The latest ones are drawn as often as all of the bank.
                    latest = self.latest * (len(self.bank) // len(self.latest))
                    triggers = [unpack(t, self.images, device) for t in self.bank + latest]
                batch = lesson.draw(self.images, triggers, size, device, draws)
                pace = min(1, (self.step + 1) / warm_up) * cosine(self.step, self.steps)
                losses = partial(batch.losses, student, teacher, self.weight)
                self.descend(losses, torch.arange(len(batch.clean)), self.pace * pace)
                pause()
                advance(1)

    def _logits(self, model: Classifier, pixels: Tensor) -> Tensor:
        # Inside another autocast block the cache would keep the first weights for good.
        with torch.autocast("cpu", torch.bfloat16, self.halved, cache_enabled=False):
            return model.logits(pixels).float()

    def _refined(self) -> list[Packed]:
        draws = generator(self.seed, "refine", self.rounds, self.step)
        return [refine(self.model, self.images, trigger, draws) for trigger in self.latest]

    def _review(self) -> None:
        """Keeps the round, a part of it or nothing, by the held-back images."""
        self.rounds, self.step = self.rounds + 1, 0
        self.optimiser.state.clear()
        may_go_on = not self.images.small and self.rounds < self.most_rounds
        lasts = may_go_on and self.team.once(partial(self._works_in, self.model))
        if lasts and self.frozen:  # It lives in the frozen layers too.
            self._freeze(0.0)
            return
        lost, share = self.team.once(self._strength)
        if lasts and lost <= RUIN:
            return
        self.settled = share is not None or self.rounds >= self.most_rounds
        if share is not None:
            self._scale(self.model, share)
        elif not self.settled and lost > RUIN:
            self._scale(self.model, 0.0)
            self.pace /= 5
        else:
            self.pace, self.weight = self.pace / 2, self.weight / 3

    def _works_in(self, model: Classifier) -> bool:
        flipped = success(model, self.images, self.first)
        return still_works(flipped, self.images.poison_success(model), self.route, self.images)

    def _strength(self) -> tuple[float, float | None]:
        """The accuracy lost, and the largest share of the change that is both safe and enough."""
        images, accuracy = self.images, self.images.accuracy(self.original)
        lost = accuracy - images.accuracy(self.model)
        if lost <= AIM * self.allowed:
            return lost, 1.0
        left = success(self.model, images, self.first) or 0
        for share in MIXES:
            mixed = self._scale(self.model.copy(), share)
            if (success(mixed, images, self.first) or 0) > left + 0.02:
                break
            if len(images.set_aside) and self._works_in(mixed):
                break
            if accuracy - images.accuracy(mixed) <= AIM * self.allowed:
                return lost, share
        return lost, None

    @torch.no_grad()
    def _scale(self, model: Classifier, share: float) -> Classifier:
        """Leaves this share of the difference between `model` and the original."""
        pairs = zip(model.module.parameters(), self.original.module.parameters(), strict=True)
        for new, old in pairs:
            new.lerp_(old, 1 - share)
        return model
