"""Picks the device to run on, and fits batches into its memory."""

import gc
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor, nn

from hubscan.errors import ModelError, UsageError

Result = TypeVar("Result")

NAME = re.compile(r"(cpu|cuda|mps)(?::([0-9]{1,3}))?")
# Only CUDA has an exception type of its own for this.
OUT_OF_MEMORY = re.compile(r"out of memory|can't allocate memory|not enough memory|ALLOC_FAILED")


def pick_device(name: str | torch.device | None = None) -> torch.device:
    """None and "auto" give CUDA, or MPS where it can run a scan, else the CPU."""
    wanted = str(name or "auto").strip().lower()
    if wanted == "auto":
        kinds = (kind for kind in ("cuda", "mps", "cpu") if _count(kind))
        return torch.device(next(kind for kind in kinds if kind != "mps" or _can_warp(kind)))
    if not (match := NAME.fullmatch(wanted)):
        raise UsageError(f"There is no device {str(name)!r}. Use auto, cpu, cuda, cuda:N or mps.")
    kind, index = match[1], int(match[2]) if match[2] else None
    if (index or 0) >= (count := _count(kind)):
        raise UsageError(
            f"The device {wanted} is not available: torch {torch.__version__} finds "
            f"{count or 'no'} {kind.upper()} device{'' if count == 1 else 's'}. "
            "Leave the device on auto."
        )
    if kind == "mps" and not _can_warp(kind):
        logging.getLogger("hubscan").warning(
            "torch %s cannot differentiate a warp on MPS, so a scan or a repair may fail there. "
            "Upgrade torch, or use --device cpu.",
            torch.__version__,
        )
    return torch.device(kind if kind == "cpu" or index is None else f"{kind}:{index}")


def _can_warp(kind: str) -> bool:
    """A search differentiates `grid_sample` with border padding, which came late to MPS."""
    try:
        with torch.inference_mode(False), torch.enable_grad():
            image = torch.zeros(1, 1, 2, 2, device=kind, requires_grad=True)
            grid = torch.zeros(1, 2, 2, 2, device=kind, requires_grad=True)
            moved = nn.functional.grid_sample(
                image, grid, padding_mode="border", align_corners=True
            )
            torch.autograd.grad(moved.sum(), (image, grid))
    except RuntimeError:  # NotImplementedError is one
        return False
    return True


def _count(kind: str) -> int:
    if kind == "cuda":
        return torch.cuda.device_count() if torch.cuda.is_available() else 0
    return int(kind == "cpu" or torch.backends.mps.is_available())


@dataclass
class Batches:
    """A batch size that halves whenever memory runs out, and then stays small."""

    size: int

    def map(self, function: Callable[[Tensor], Result], items: Tensor) -> list[Result]:
        """The results of `function` on consecutive slices of `items`.

        A slice that failed is run again in halves, so `function` should return its gradients
        (`torch.autograd.grad`) rather than add them to `.grad`.
        """
        results, done = [], 0
        while done < len(items):
            batch = items[done : done + self.size]
            try:
                results.append(function(batch))
                done += len(batch)
                continue
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if len(batch) == 1:
                    raise ModelError(
                        "Memory ran out even on the smallest batch. Free some, or use a device "
                        "that has more."
                    ) from None
            # Outside the handler, whose traceback keeps the failed batch's tensors alive.
            self.size = len(batch) // 2
            _release_memory()
        return results


def is_out_of_memory(error: BaseException) -> bool:
    known = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return known or bool(OUT_OF_MEMORY.search(str(error)))


def _release_memory() -> None:
    gc.collect()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    if torch.backends.mps.is_available():
        torch.mps.empty_cache()
