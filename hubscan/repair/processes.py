"""The processes that train together: one, or as many as torchrun or accelerate started.

All of them run the same code on the same images and share each batch. Whatever decides, searches
or writes runs on the first alone, so they cannot drift apart.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from hubscan.errors import HubscanError

Result = TypeVar("Result")

# The others wait while the first process scans, which can take longer than torch allows.
PATIENCE = timedelta(days=1)


@dataclass(frozen=True)
class Processes:
    device: torch.device
    rank: int = 0
    size: int = 1

    def once(self, work: Callable[[], Result]) -> Result:
        """Runs `work` on the first process. All get its result, or its error."""
        if self.size == 1:
            return work()
        if self.rank:
            received: list[Any] = [None, None]
            distributed.broadcast_object_list(received)
            if received[1]:
                raise received[1]
            return received[0]
        try:
            result = work()
        except Exception as error:
            shared = error if isinstance(error, HubscanError) else RuntimeError(str(error))
            distributed.broadcast_object_list([None, shared])
            raise
        distributed.broadcast_object_list([result, None])
        return result

    def share(self, rows: Tensor) -> Tensor:
        return rows[self.rank :: self.size]

    def add_up(self, values: Tensor) -> None:
        if self.size > 1:
            distributed.all_reduce(values)


@contextmanager
def joined(device: torch.device) -> Iterator[Processes]:
    """A caller's process group is used, and one made here is taken down again."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Processes(device)
        return
    if device.type == "cuda":
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    with ExitStack() as stack:
        if not distributed.is_initialized():
            backend = "nccl" if device.type == "cuda" else "gloo"
            distributed.init_process_group(backend, timeout=PATIENCE)
            stack.callback(distributed.destroy_process_group)
        yield Processes(device, distributed.get_rank(), distributed.get_world_size())
