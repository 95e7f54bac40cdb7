"""Measures the memory that a config asks for, without allocating it."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks

from hubscan.errors import ModelError
from hubscan.models import limits

# Room for masks and index tables, which models compute and do not store.
UNSTORED_ELEMENTS = 256 * 10**6


def check_memory(build: Callable[[], nn.Module], stored_elements: int) -> None:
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
    ):
        build()
