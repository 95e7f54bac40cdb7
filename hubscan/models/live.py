"""Copies a caller's live module without touching it."""

import copy
from itertools import chain

import torch
from torch import Tensor, nn

from hubscan.errors import ModelError
from hubscan.models.failures import explained

PARALLEL = (nn.DataParallel, nn.parallel.DistributedDataParallel)


def is_compiled(module: nn.Module) -> bool:
    return "_orig_mod" in module._modules


def unwrapped(module: nn.Module) -> nn.Module:
    """The model inside any parallel and torch.compile wrappers."""
    while isinstance(module, PARALLEL) or is_compiled(module):
        module = module.get_submodule("_orig_mod" if is_compiled(module) else "module")
    return module


def check_scannable(module: nn.Module) -> None:
    if isinstance(module, torch.jit.ScriptModule):
        raise ModelError("A TorchScript module hides its layers. Pass the module it was made from.")
    tensors = list(module.parameters())
    if not tensors:
        raise ModelError("The module has no float parameters. Pass the model before quantisation.")
    if any(tensor.is_meta or nn.parameter.is_lazy(tensor) for tensor in tensors):
        raise ModelError(
            "Some weights are offloaded or not initialised. Load the whole model first."
        )


def clone(module: nn.Module) -> nn.Module:
    """A deep copy without gradients, which runs its own weights and not the original's."""
    memo: dict[int, object] = {}
    for layer in module.modules():
        # deepcopy refuses tensors that are part of a graph: kept activations, weight_norm's weight.
        for value in chain(vars(layer).values(), layer._buffers.values()):
            items = list(value.values()) if isinstance(value, dict) else value
            for item in items if isinstance(items, list | tuple) else [items]:
                if isinstance(item, Tensor) and not item.is_leaf:
                    memo[id(item)] = item.detach().clone()
    with explained("The module cannot be copied", "Remove what copy.deepcopy fails on."):
        duplicate = copy.deepcopy(module, memo)
    for layer in duplicate.modules():
        # accelerate replaces `forward` for mixed precision and for device maps.
        if vars(layer).keys() & {"_original_forward", "_old_forward"}:
            for name in ("forward", "_original_forward", "_old_forward", "_hf_hook"):
                vars(layer).pop(name, None)
    duplicate.zero_grad(set_to_none=True)
    return duplicate
