"""Finds a model's head by experiment, whatever its layers are called.

During one forward pass the output of every layer with one output a class is swapped for random
numbers. Those that still reach the model's output belong to the last layers, and the gradient
tells with what weight. The second image gets the first one's numbers negated, so any bend after
those layers (a ReLU, a maximum) shows as a difference between the two.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from hubscan.errors import ModelError
from hubscan.models.head import Branch, Call, Head, Squash, Term, as_rows, first_input

TOLERANCE = 1e-3
REMEDY = "hubscan needs logits that are an affine function of the last features."


@dataclass(frozen=True)
class _Seen:
    call: Call
    layer: nn.Module
    input: Tensor
    output: Tensor


def trace_head(module: nn.Module, run: Callable[[], Tensor], classes: int) -> Head:
    """`run` passes two images through `module` and returns its (2, classes) output."""
    generator = torch.Generator().manual_seed(0)
    with _traceable(module), _swapping(module, classes, generator) as (swapped, norms):
        output = run()
        if not swapped or not output.requires_grad:
            raise _no_layer()
        squash, logits = _unsquashed(output)
        # Weights that sum to zero cancel the constant that a softmax takes from each row.
        weights = 1 + torch.rand(classes, generator=generator).to(logits)
        if classes > 1:
            weights[1::2] *= -weights[::2].sum() / weights[1::2].sum()
        parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}
        inputs = [seen.output for seen in swapped] + list(parameters.values())
        gradients = torch.autograd.grad((logits * weights).sum(), inputs, allow_unused=True)

    last = [(s, g) for s, g in zip(swapped, gradients, strict=False) if g is not None and g.any()]
    if not last:
        raise _no_layer()
    if classes > 1 and len(last) == 1 and _is_sigmoid(output, last[0][0].output):
        raise ModelError(
            "The model ends in a sigmoid, as a multi-label head does. hubscan scans classifiers "
            "that pick one class an image; if this is one, pass it without the sigmoid."
        )
    branches, rest = [], logits.detach()
    for seen, gradient in last:
        slopes = as_rows(seen.layer, gradient, output=True) / weights
        branches.append((seen, _branch(seen, slopes)))
        rest = rest - (slopes * as_rows(seen.layer, seen.output.detach(), output=True)).sum(1)
    if squash and classes > 1:
        rest = rest - rest.mean(1, keepdim=True)
    if not torch.allclose(rest[0], rest[1], rtol=TOLERANCE, atol=TOLERANCE):
        raise _not_affine(last[-1][0])
    reached = zip(parameters.items(), gradients[len(swapped) :], strict=True)
    return Head(
        branches=_merged(branches, norms),
        offset=rest[0].cpu() if rest.abs().max() > 1e-4 else torch.zeros(classes),
        squash=squash,
        mixers={name: p.detach().cpu().clone() for (name, p), g in reached if g is not None},
        single=classes == 1,
    )


@contextmanager
def _traceable(module: nn.Module) -> Iterator[None]:
    modes = [(layer, layer.training) for layer in module.modules()]
    flags = [(p, p.requires_grad) for p in module.parameters() if p.is_floating_point()]
    try:
        for layer, _ in modes:
            layer.training = False
        for parameter, _ in flags:
            parameter.requires_grad_(True)
        device = flags[0][0].device.type if flags else "cpu"
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast(device, enabled=False),
        ):
            yield
    finally:
        for layer, training in modes:
            layer.training = training
        for parameter, flag in flags:
            parameter.requires_grad_(flag)


@contextmanager
def _swapping(
    module: nn.Module, classes: int, generator: torch.Generator
) -> Iterator[tuple[list[_Seen], list[_Seen]]]:
    swapped: list[_Seen] = []
    norms: list[_Seen] = []
    calls: Counter[str] = Counter()

    def hook(name: str, layer: nn.Module, args: tuple, kwargs: dict, output: Tensor) -> Tensor:
        seen = _Seen(Call(name, calls[name]), layer, first_input(args, kwargs), output)
        calls[name] += 1
        if isinstance(layer, nn.BatchNorm1d):
            norms.append(seen)
        elif output.ndim > 1 and len(output) == 2 and _is_matrix_product(layer, seen.input):
            noise = torch.randn(output.shape[1:], generator=generator).to(output)
            leaf = torch.stack([noise, -noise]).requires_grad_()
            swapped.append(replace(seen, output=leaf))
            return leaf.clone()
        return output

    with ExitStack() as stack:
        for name, layer in module.named_modules():
            scores = isinstance(layer, nn.Linear | nn.Conv2d) and len(layer.weight) == classes
            if scores or (isinstance(layer, nn.BatchNorm1d) and layer.track_running_stats):
                handle = layer.register_forward_hook(partial(hook, name), with_kwargs=True)
                stack.enter_context(handle)
        yield swapped, norms


def _is_matrix_product(layer: nn.Module, seen: Tensor) -> bool:
    if not isinstance(layer, nn.Conv2d):
        return True
    pointwise = layer.kernel_size == (1, 1) and layer.stride == (1, 1)
    whole = layer.kernel_size == tuple(seen.shape[2:]) and layer.padding in ((0, 0), "valid")
    return layer.groups == 1 and (whole or (pointwise and layer.padding in ((0, 0), "same")))


def _unsquashed(output: Tensor) -> tuple[Squash | None, Tensor]:
    if output.shape[1] == 1:  # The two images have opposite logits, whose sigmoids sum to one.
        squashed = (output > 0).all() and (output.sum() - 1).abs() < 1e-4
        return ("softmax", output.logit()) if squashed else (None, output)
    if (output >= 0).all() and (output.sum(1) - 1).abs().max() < 1e-4:
        return "softmax", output.log()
    if output.logsumexp(1).abs().max() < 1e-4:
        return "log-softmax", output
    return None, output


def _is_sigmoid(output: Tensor, scores: Tensor) -> bool:
    return output.numel() == scores.numel() and output.allclose(scores.sigmoid().view_as(output))


def _branch(seen: _Seen, slopes: Tensor) -> Branch:
    """Splits slopes (2, positions, classes) into a weight a position and a scale a class."""
    scale = slopes[0].sum(0)
    pooling = slopes[0] @ scale / scale.square().sum()
    if not (slopes - pooling[:, None] * scale).abs().max() <= TOLERANCE * slopes.abs().max():
        raise _not_affine(seen)
    uniform = pooling.allclose(pooling.mean(), rtol=TOLERANCE)
    return Branch(
        seen.call, (Term(seen.call.name, scale.cpu()),), None if uniform else pooling.cpu()
    )


def _merged(branches: list[tuple[_Seen, Branch]], norms: list[_Seen]) -> tuple[Branch, ...]:
    """Joins layers that read the same features, directly or each through its own BatchNorm."""

    def identity(tensor: Tensor) -> tuple:
        return tensor.data_ptr(), tensor.shape, tensor.stride()

    norm_before = {identity(norm.output): norm for norm in norms if norm.output.ndim == 2}
    groups: dict[object, list[tuple[Branch, _Seen | None]]] = {}
    for seen, branch in branches:
        norm = norm_before.get(identity(seen.input))
        key = identity((norm or seen).input) if branch.pooling is None else seen.call
        groups.setdefault(key, []).append((branch, norm))

    merged = []
    for group in groups.values():
        first, norm = group[0]
        if len(group) > 1:
            terms = tuple(replace(b.terms[0], norm=n.call.name if n else None) for b, n in group)
            first = Branch(norm.call if norm else first.source, terms, None)
        merged.append(first)
    return tuple(merged)


def _no_layer() -> ModelError:
    return ModelError(
        "The model's output does not come from an nn.Linear or nn.Conv2d with one output a class, "
        f"so it may be a backbone. {REMEDY}"
    )


def _not_affine(seen: _Seen) -> ModelError:
    return ModelError(
        f"The head is not affine: a non-linear step follows the layer `{seen.call.name}`. {REMEDY}"
    )
