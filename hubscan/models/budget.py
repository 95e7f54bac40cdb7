"""Measures the memory that a config asks for, without allocating it."""

import copy
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks
from torch.overrides import TorchFunctionMode

from hubscan.errors import ModelError
from hubscan.models import limits
from hubscan.models.assemble import Parts

# Room for masks and index tables, which models compute and do not store.
UNSTORED_ELEMENTS = 256 * 10**6
FILLS = {"uniform_", "kaiming_uniform_", "normal_", "fill_", "erfinv_", "mul_", "add_", "clamp_"}


class _Uninitialised(TorchFunctionMode):
    """Skips the filling of weights, which is slow on the meta device and has no effect there."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        target = args[0] if args else kwargs.get("tensor")
        if getattr(func, "__name__", None) in FILLS and getattr(target, "is_meta", False):
            return target
        return func(*args, **kwargs)


def check_memory(
    build: Callable[[], nn.Module], stored_elements: int = limits.MAX_ELEMENTS
) -> nn.Module:
    """Builds on the meta device, and stops as soon as the model outgrows its weights or a limit."""
    allowed = min(limits.MAX_ELEMENTS, 2 * stored_elements + UNSTORED_ELEMENTS)
    thread = threading.get_ident()
    sizes: dict[tuple[nn.Module, str], int] = {}
    total = 0

    def count(owner: nn.Module, name: str, tensor: Tensor | None) -> None:
        nonlocal total
        if tensor is None or threading.get_ident() != thread:
            return
        total += tensor.numel() - sizes.get((owner, name), 0)
        sizes[owner, name] = tensor.numel()
        if len(sizes) > limits.MAX_TENSORS:
            raise ModelError(
                f"The config asks for more than the limit of {limits.MAX_TENSORS:,} tensors. "
                + limits.REMEDY
            )
        if total > allowed:
            raise ModelError(
                f"The config asks for at least {total * 4 / 1e9:,.1f} GB of memory; the limit for "
                f"weights of this size is {allowed * 4 / 1e9:,.1f} GB. Check that the config "
                "belongs to these weights."
            )

    with (
        hooks.register_module_parameter_registration_hook(count),
        hooks.register_module_buffer_registration_hook(count),
        torch.device("meta"),
        _Uninitialised(),
    ):
        try:
            return build()
        except RuntimeError as error:
            if "meta tensor" not in str(error).lower():
                raise
            # RegNet before timm 1.0.30, for one.
            raise ModelError(
                "The installed library cannot measure this architecture without building it. "
                "Upgrade timm and transformers, or pass the live model to hubscan.check()."
            ) from error


def check_activations(module: nn.Module, parts: Parts) -> None:
    """Small weights can still ask for huge feature maps or attention tables."""
    if (needed := activation_bytes(module, parts)) > limits.MAX_ACTIVATION_BYTES:
        raise ModelError(
            f"A gradient through this model needs {needed / 1e9:,.0f} GB of memory for one image; "
            f"the limit is {limits.MAX_ACTIVATION_BYTES / 1e9:.0f} GB. {limits.REMEDY}"
        )


def activation_bytes(module: nn.Module, parts: Parts) -> int:
    """What autograd keeps for one image, counted on the meta device."""
    kept: dict[int, Tensor] = {}

    def keep(tensor: Tensor) -> Tensor:
        whole = tensor if tensor._base is None else tensor._base
        if whole.requires_grad:
            kept[id(whole)] = whole
        return tensor.detach()

    shape = (parts.preprocessing.channels, *(parts.preprocessing.size or ()))
    hollow = {
        id(tensor): nn.Parameter(tensor.to("meta"), requires_grad=False)
        for tensor in module.parameters()
    }
    # Code that reads values cannot run here. What it kept until then still counts.
    with (
        suppress(Exception),
        torch.enable_grad(),
        torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor),
    ):
        skeleton = copy.deepcopy(module, hollow).to("meta", torch.float32).eval()
        parts.feed(skeleton, torch.empty(1, *shape, device="meta", requires_grad=True).clone())
    return sum(tensor.nbytes for tensor in kept.values())
