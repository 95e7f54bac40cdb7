"""What every trigger can do. Each family has one fixed size, so that classes can be compared at it.

Triggers live on the CPU. Only triggered images and their gradients go to the model's device.
"""

import random
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.evidence import Family
from hubscan.detect.triggers.grids import grid_of, resized

# From this point of an optimisation on, triggers have their final size.
SETTLED = 0.65


class Trigger(ABC):
    """`done` runs from 0 to 1 over an optimisation. A `grey` trigger treats all channels alike."""

    family: Family
    size: float
    grey: bool
    aimable = True
    """Whether it may be optimised towards a class. A freer one would then work in any model."""

    @abstractmethod
    def apply(self, images: Tensor) -> Tensor: ...

    def explore(self, images: Tensor, done: float, generator: torch.Generator) -> Tensor:
        """The images that gradients are taken on. Early on they may carry a larger trigger."""
        return self.apply(images)

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        """Takes a step uphill. `gradient` is in the pixels that `explore` just made of `images`.

        Copies of a trigger share tensors, so none is changed in place.
        """
        raise NotImplementedError(f"A {type(self).__name__} has nothing to fit.")

    def parts(self) -> list["Trigger"]:
        """Of a probe that tries several marks at once, each of them alone."""
        return []

    def _tied(self, values: Tensor) -> Tensor:
        return values.mean(0, keepdim=True).expand_as(values) if self.grey else values


class Draws:
    """The random choices behind probes for some images."""

    def __init__(self, images: EvaluationSet, grey: bool, generator: torch.Generator) -> None:
        self.images, self.shape, self.grey, self.generator = images, images.shape, grey, generator
        self.random = random.Random(int(torch.randint(2**31, (), generator=generator)))

    def normal(self, *size: int) -> Tensor:
        return torch.randn(size, generator=self.generator)

    def noise(self, cells: int, mode: str, colours: int) -> Tensor:
        return resized(self.normal(colours, *grid_of(self.shape, cells)), self.shape[1:], mode)

    def colour(self) -> tuple[int, ...]:
        pure = self.random.random() < 0.7
        return tuple(self.random.randrange(0, 256, 255 if pure else 1) for _ in range(3))

    def image(self) -> Tensor:
        return self.images.pixels(torch.tensor([self.random.randrange(len(self.images))]))[0]
