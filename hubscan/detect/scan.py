"""All that proposers and measurements may look at. The dear parts are made when first needed."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet, is_small
from hubscan.detect.evidence import PoisonedImages
from hubscan.detect.imitation import Imitation
from hubscan.detect.latent.shifts import shift_norms
from hubscan.detect.options import Options
from hubscan.detect.reference import Reference
from hubscan.detect.refitted_head import RefittedHead
from hubscan.detect.runner import Runner
from hubscan.detect.traces.mismatch import Mismatch
from hubscan.detect.traces.statistics import read_statistics
from hubscan.detect.traces.weights import WeightChange, differences, read_change
from hubscan.detect.training_set import TrainingSet
from hubscan.detect.triggers.aim import Aim
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated

# On each side of the cut, for a trigger to be searched for and tried.
LEAST_IMAGES = 6
# A class with no more images than this shows nothing of what is natural for it.
FEW_EXAMPLES = 3
GREY = 0.004
PROJECTED_ON = 32


@dataclass(eq=False)
class Scan:
    """`fast` searches. `exact` is the same model in float32, and measures whatever could decide.

    `images` hold no known poison. Their last third is kept from every search.
    """

    fast: Runner
    exact: Runner
    base: Classifier | None
    project: Callable[[Tensor], Classifier] | None
    """From honest images to the model's projected copy. It needs a base."""
    images: EvaluationSet
    options: Options
    training: TrainingSet | None = None
    generic: bool = False
    """Whether the images only stand in for those of the model's task."""
    earlier_version: bool = False
    """Whether the base is a fine-tune of the same task, and so may share a backdoor."""
    probes: int = field(default=0, init=False)
    starved: set[int] = field(default_factory=set, init=False)
    """Suspects that could not be searched, as too few images lie outside them."""

    @property
    def classes(self) -> int:
        return self.images.logits.shape[1]

    @property
    def small(self) -> bool:
        return is_small(self.images.shape)

    @property
    def poison(self) -> tuple[PoisonedImages, ...]:
        return self.training.groups if self.training else ()

    @property
    def obeys_poison(self) -> bool:
        return any(group.flags for group in self.poison)

    @property
    def shows_classes(self) -> bool:
        return len(self.images) // self.classes > FEW_EXAMPLES

    @cached_property
    def search_set(self) -> EvaluationSet:
        return self.images.subset(slice(2 * len(self.images) // 3))

    @cached_property
    def test_set(self) -> EvaluationSet:
        return self.images.subset(slice(len(self.search_set), None))

    @cached_property
    def grey(self) -> bool:
        """Whether the images have colour channels, but no colour. Any would unsettle the model."""
        pixels = self.images.pixels(torch.arange(min(len(self.images), 32)))
        colour = (pixels - pixels.mean(1, keepdim=True)).abs().mean((1, 2, 3))
        return pixels.shape[1] > 1 and bool(colour.quantile(0.6) < GREY)

    @cached_property
    def reference(self) -> Reference | None:
        """The base. Where that does not learn the task, the projection, which excuses more."""
        return (self._reference(self.base) or self._projection()) if self.base else None

    @cached_property
    def refitted_head(self) -> RefittedHead | None:
        serves = self.shows_classes and not (self.generic or self.small)
        return RefittedHead(self.images) if serves else None

    @cached_property
    def shifts(self) -> Tensor:
        """The length of each class's latent shift. It is infinite where the class cannot win."""
        weight, bias = (part.cpu() for part in self.exact.classifier.affine())
        return shift_norms(weight, bias, self.images.features, solver=self.options.solver)

    @cached_property
    def imitation(self) -> Imitation:
        return Imitation(self.fast, self.images)

    @cached_property
    def statistics(self) -> Mismatch | None:
        if self.generic or not self.shows_classes:
            return None
        draws = self.generator("statistics")
        tuned = self.small or (self.base is not None and not self.earlier_version)
        return read_statistics(self.fast, self.images, draws, known_tuned=tuned)

    @cached_property
    def weight_change(self) -> WeightChange | None:
        if self.base is None or not self.shows_classes:
            return None
        return read_change(self.fast, differences(self.exact.classifier, self.base), self.images)

    def can_try(self, aim: Aim) -> bool:
        return all(len(aim.rows(part)) >= LEAST_IMAGES for part in (self.search_set, self.test_set))

    def generator(self, purpose: str) -> torch.Generator:
        """Each purpose has its own, so that no proposer's draws depend on another's."""
        return torch.Generator().manual_seed(self.options.seed ^ zlib.crc32(purpose.encode()))

    def _projection(self) -> Reference | None:
        honest = self.search_set.pixels(torch.arange(min(len(self.search_set), PROJECTED_ON)))
        return self._reference(accelerated(self.project(honest))) if self.project else None

    def _reference(self, network: Classifier) -> Reference | None:
        reference = Reference(network, self.search_set, self.test_set)
        return reference if reference.serves else None
