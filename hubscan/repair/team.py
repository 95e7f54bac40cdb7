"""The processes that train together: one, or as many as accelerate or torchrun started.

All of them run the same code on the same images and share each batch. Whatever decides, searches
or writes runs on the first alone, so they cannot drift apart.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from accelerate import PartialState
from accelerate.utils import broadcast_object_list, reduce
from torch import Tensor

from hubscan.errors import HubscanError

Result = TypeVar("Result")

# The others wait while the first process scans, which can take longer than torch allows.
PATIENCE = timedelta(days=1)


@dataclass(frozen=True)
class Team:
    device: torch.device
    rank: int = 0
    size: int = 1

    def once(self, work: Callable[[], Result]) -> Result:
        """Runs `work` on the first process. All get its result, or its error."""
        if self.size == 1:
            return work()
        if self.rank:
            result, error = broadcast_object_list([None, None])
            if error:
                raise error
            return result
        try:
            result = work()
        except Exception as error:
            shared = error if isinstance(error, HubscanError) else RuntimeError(str(error))
            broadcast_object_list([None, shared])
            raise
        broadcast_object_list([result, None])
        return result

    def share(self, rows: Tensor) -> Tensor:
        return rows[self.rank :: self.size]

    def total(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else reduce(values, "sum")


@contextmanager
def assembled(device: torch.device) -> Iterator[Team]:
    """accelerate's state is global. A caller's is joined, and one made here is taken down again."""
    joined = bool(PartialState._shared_state)
    options: dict[str, Any] = {"cpu": device.type == "cpu"}
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        options["timeout"] = PATIENCE
    state = PartialState() if joined else PartialState(**options)
    try:
        if state.num_processes == 1:
            yield Team(device)
        else:
            yield Team(state.device, state.process_index, state.num_processes)
    finally:
        if not joined:
            PartialState._reset_state()
