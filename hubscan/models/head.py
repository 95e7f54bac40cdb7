"""A classifier's last layers, seen as one affine map from features to logits."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

Squash = Literal["softmax", "log-softmax"]


@dataclass(frozen=True)
class Call:
    """One use of a submodule during a forward pass."""

    name: str
    index: int


@dataclass(frozen=True)
class Term:
    """A class layer, and the factor (C,) with which its output enters the logits."""

    layer: str
    scale: Tensor
    norm: str | None = None
    """A BatchNorm between the branch's features and the layer."""

    def affine(self, module: nn.Module) -> tuple[Tensor, Tensor]:
        layer: Any = module.get_submodule(self.layer)
        weight = layer.weight.flatten(1)
        bias = weight.new_zeros(len(weight)) if layer.bias is None else layer.bias
        if self.norm is not None:
            gain, shift = self.normalisation(module, weight.shape[1])
            weight, bias = weight * gain, bias + weight @ shift
        scale = self.scale.to(weight.device)
        return weight * scale[:, None], bias * scale

    def normalisation(self, module: nn.Module, width: int) -> tuple[Tensor, Tensor]:
        """The gain and shift that the features get before the layer."""
        if self.norm is None:
            return torch.ones(width), torch.zeros(width)
        norm: Any = module.get_submodule(self.norm)
        gain = (norm.running_var + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
        return gain, (norm.bias if norm.affine else 0) - norm.running_mean * gain


@dataclass(frozen=True)
class Branch:
    """A block of features, taken from the input of `source`, and the layers that read it."""

    source: Call
    terms: tuple[Term, ...]
    pooling: Tensor | None
    """The weight of each token or position, where the layer sees several. None: their mean."""

    def features(self, layer: nn.Module, seen: Tensor) -> Tensor:
        rows = as_rows(layer, seen)
        if self.pooling is None:
            return rows.mean(1)
        return torch.einsum("npd,p->nd", rows, self.pooling.to(rows))


@dataclass(frozen=True)
class Head:
    branches: tuple[Branch, ...]
    offset: Tensor
    squash: Squash | None
    """What the model applies after its logits."""
    mixers: dict[str, Tensor]
    """Parameters after the class layers, with the values that the scales were measured at."""
    single: bool = False
    """The one output z stands for the logits (0, z). Its sigmoid is their softmax."""

    def affine(self, module: nn.Module) -> tuple[Tensor, Tensor]:
        blocks: list[Tensor] = []
        biases: list[Tensor] = []
        for branch in self.branches:
            weights, shifts = zip(*(term.affine(module) for term in branch.terms), strict=True)
            blocks.append(sum(weights[1:], weights[0]))
            biases += shifts
        weight, bias = torch.cat(blocks, 1), sum(biases, self.offset.to(blocks[0].device))
        if self.single:
            return nn.functional.pad(weight, (0, 0, 1, 0)), nn.functional.pad(bias, (1, 0))
        return weight, bias

    def set_to(self, module: nn.Module, weight: Tensor, bias: Tensor) -> dict[str, Tensor]:
        """The entries of a state dict under which the head is this affine map.

        The first term of each branch takes all the work. A head without any bias gets none.
        """
        if self.single:
            weight, bias = weight[1:] - weight[:1], bias[1:] - bias[:1]
        state, left = {}, bias - self.offset.cpu()
        for branch in self.branches:
            layers: list[Any] = [module.get_submodule(term.layer) for term in branch.terms]
            width = layers[0].weight[0].numel()
            block, weight = weight[:, :width], weight[:, width:]
            for term, layer in zip(branch.terms, layers, strict=True):
                gain, shift = (part.detach().cpu() for part in term.normalisation(module, width))
                own = (block / gain / term.scale.cpu()[:, None]).nan_to_num(0, 0, 0)
                state[f"{term.layer}.weight"] = own.reshape(layer.weight.shape)
                block, left = torch.zeros_like(block), left - term.scale.cpu() * (own @ shift)
        for term in (term for branch in self.branches for term in branch.terms):
            if module.get_submodule(term.layer).bias is not None:
                state[f"{term.layer}.bias"] = (left / term.scale.cpu()).nan_to_num(0, 0, 0)
                left = torch.zeros_like(left)
        return state

    def per_class(self, output: Tensor) -> Tensor:
        """The model's output with a column for each class."""
        if not self.single:
            return output
        return torch.cat([1 - output if self.squash else torch.zeros_like(output), output], 1)

    def is_current(self, module: nn.Module) -> bool:
        return all(
            torch.equal(module.get_parameter(name).detach().cpu(), value)
            for name, value in self.mixers.items()
        )

    @contextmanager
    def reading(self, module: nn.Module) -> Iterator[list[Tensor]]:
        """Yields a list that holds each branch's features once the module has run."""
        found: dict[int, Tensor] = {}
        calls: dict[int, int] = defaultdict(int)

        def read(place: int, layer: nn.Module, args: tuple, kwargs: dict) -> None:
            branch = self.branches[place]
            if calls[place] == branch.source.index:
                found[place] = branch.features(layer, first_input(args, kwargs))
            calls[place] += 1

        blocks: list[Tensor] = []
        with ExitStack() as stack:
            for place, branch in enumerate(self.branches):
                layer = module.get_submodule(branch.source.name)
                hook = partial(read, place)
                stack.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
            yield blocks
        blocks += [found[place] for place in range(len(self.branches))]

    def describe(self, module: nn.Module) -> str:
        def term_text(term: Term) -> str:
            layer = module.get_submodule(term.layer)
            kind = "Conv2d" if isinstance(layer, nn.Conv2d) else "Linear"
            return f"{'BatchNorm + ' if term.norm else ''}{kind} `{term.layer}`"

        terms = [term_text(term) for branch in self.branches for term in branch.terms]
        text = ", ".join(terms)
        if len(terms) > 1:
            text = f"mix of {text} on {'shared' if len(self.branches) == 1 else 'joined'} features"
        if any(branch.pooling is not None for branch in self.branches):
            text += ", on selected tokens"
        if self.single:
            return f"{text}, one logit z read as (0, z)"
        return f"{text}, before a {self.squash}" if self.squash else text


def first_input(args: tuple, kwargs: dict) -> Tensor:
    return args[0] if args else next(iter(kwargs.values()))


def as_rows(layer: nn.Module, tensor: Tensor, *, output: bool = False) -> Tensor:
    """A layer's input or output as (images, positions, width)."""
    if not isinstance(layer, nn.Conv2d):
        return tensor.reshape(len(tensor), -1, tensor.shape[-1])
    if output or layer.kernel_size == (1, 1):
        return tensor.flatten(2).transpose(1, 2)
    return tensor.flatten(1)[:, None]  # a kernel as large as its input
