"""Unlearns triggers and poison, while the original model teaches the answers on clean images.

BatchNorm keeps its stored statistics throughout, so few images cannot spoil them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.options import Effort
from hubscan.detect.proposers import Candidate
from hubscan.models.classifier import Classifier
from hubscan.models.fast import in_bfloat16
from hubscan.repair.batch import draw
from hubscan.repair.evaluation import Evaluation
from hubscan.repair.holdout import Holdout
from hubscan.repair.processes import Processes
from hubscan.repair.training import Pause, State, Training, cosine, generator
from hubscan.repair.triggers import refitted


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
# A round that loses so many points has ruined the weights, and the work starts again.
RUIN = 10.0


class Unlearning(Training):
    def __init__(
        self,
        images: Holdout,
        triggers: Sequence[Candidate],
        processes: Processes,
        seed: int,
        effort: Effort,
    ) -> None:
        super().__init__(images, processes, seed)
        original = images.original
        self.latest, self.all_triggers = list(triggers), list(triggers)
        self.schedule = schedule = SMALL if images.small else PHOTOGRAPHS
        self.steps, self.pace, self.weight = STAGES[effort] * schedule.stage_steps, 1.0, UNLEARNING
        self.halved = not images.small and in_bfloat16(original, original.probe) is not original
        sizes = (p.detach().square().mean().sqrt().clamp_min(0.01).item() for p in self.parameters)
        groups = zip(self.parameters, sizes, strict=True)
        self.optimiser = torch.optim.Adam(
            [{"params": [parameter], "lr": schedule.rate * size} for parameter, size in groups],
            betas=(0.9, 0.95),  # The first gradients are huge, and must be forgotten soon.
        )
        self.tensors = self.parameters
        self._freeze(schedule.frozen)

    def run(self, pause: Pause) -> None:
        stage_steps, warm_up, size, *_ = self.schedule
        student, teacher = (
            partial(self._logits, model) for model in (self.model, self.images.original)
        )
        with progress.task(f"Fine-tuning, round {self.rounds + 1}", self.steps) as advance:
            advance(self.step)
            while self.step < self.steps:
                if self.step % stage_steps == 0:
                    self.latest = self.processes.once(self._refitted)
                    self.all_triggers += self.latest
                # The latest triggers are drawn as often as all of them together.
                repeats = len(self.all_triggers) // max(len(self.latest), 1)
                triggers = self.all_triggers + repeats * self.latest
                draws = generator(self.seed, self.rounds, self.step)
                batch = draw(self.images, triggers, size, self.model.device, draws)
                pace = min(1, (self.step + 1) / warm_up) * cosine(self.step, self.steps)
                losses = partial(batch.losses, student, teacher, self.weight)
                self.descend(losses, torch.arange(size), self.pace * pace)
                pause()
                advance(1)
        self.rounds, self.step = self.rounds + 1, 0
        self.optimiser.state.clear()

    def adapt(self, last: Evaluation, fresh: Sequence[Candidate] = ()) -> None:
        """Prepares a further round. `fresh` triggers are those that a new scan still found."""
        self.latest += fresh
        if last.loss > RUIN:
            self.model.module.load_state_dict(self.images.original.module.state_dict())
            self.pace /= 5
        elif fresh or not last.removed:
            self._freeze(0.0)
        else:
            self.pace, self.weight = self.pace / 2, self.weight / 3

    def state(self) -> State:
        own = self.latest, self.all_triggers, self.pace, self.weight, self.frozen
        return super().state() | {"unlearning": own}

    def resume(self, state: State) -> None:
        super().resume(state)
        self.latest, self.all_triggers, self.pace, self.weight, frozen = state["unlearning"]
        self._freeze(frozen)

    def _freeze(self, share: float) -> None:
        self.frozen, early = share, round(share * len(self.tensors))
        for place, tensor in enumerate(self.tensors):
            tensor.requires_grad_(place >= early)
        self.parameters = self.tensors[early:]

    def _logits(self, model: Classifier, pixels: Tensor) -> Tensor:
        # Inside another autocast block the cache would keep the first weights for good.
        with torch.autocast("cpu", torch.bfloat16, self.halved, cache_enabled=False):
            return model.logits(pixels).float()

    def _refitted(self) -> list[Candidate]:
        draws = generator(self.seed, "refit", self.rounds, self.step)
        return [refitted(self.model, self.images.training, own, draws) for own in self.latest]
