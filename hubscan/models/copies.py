"""Tells whether an export holds a classifier's weights and no others, whatever it calls them.

Exporters transpose kernels, fold BatchNorms and store constants in place of the steps that compute
them. So the export is compared with all that the model computes without looking at the image.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hubscan.hub.formats import Format
from hubscan.hub.model_source import ModelSource
from hubscan.hub.weights import Files
from hubscan.models.classifier import Classifier
from hubscan.models.failures import listed
from hubscan.models.files.exports import read_export, read_onnx
from hubscan.models.folding import fold_batch_norms, tensors_in
from hubscan.models.graphs import graph_difference

# Scales, epsilons and a mean for each channel are part of the graph.
LARGEST_LITERAL = 4
ROUNDING = 1e-4
MOST_AXES = 5
# An export may hold a mask or a table for each layer besides the weights.
EXPORT_FACTOR, EXPORT_EXTRA = 4, 2**24


@dataclass(frozen=True)
class _Constant:
    tensor: Tensor
    sources: frozenset[str]
    """The stored tensors that it is computed from."""


class _Constants(TorchFunctionMode):
    """Follows a forward pass, and keeps apart what depends on the image and what does not."""

    def __init__(self, stored: dict[str, Tensor], image: Tensor) -> None:
        super().__init__()
        self.known = {id(t): _Constant(t, frozenset([name])) for name, t in stored.items()}
        self.varying = {id(image): image}  # kept, so that their ids stay their own
        self.used: set[str] = set()

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        given = [id(tensor) for tensor in tensors_in((args, list((kwargs or {}).values())))]
        sources = frozenset(chain(*(self.known[i].sources for i in given if i in self.known)))
        for tensor in tensors_in(result):
            if self.varying.keys().isdisjoint(given):
                self.known.setdefault(id(tensor), _Constant(tensor, sources))
            elif id(tensor) not in self.known:  # `to` can return a constant as it is
                self.varying[id(tensor)] = tensor
                self.used |= sources
        return result


def export_difference(
    classifier: Classifier, source: ModelSource, files: Files, kind: Format
) -> str | None:
    """None if the export is a copy of the classifier, else how it differs."""
    most = EXPORT_FACTOR * sum(p.numel() for p in classifier.module.parameters()) + EXPORT_EXTRA
    problem = _of_tensors(classifier, partial(read_export, source, files, kind, most))
    if problem or kind != "onnx":
        return problem
    return graph_difference(classifier, read_onnx(source, files))


def _of_tensors(classifier: Classifier, read: Callable[[], Iterable[np.ndarray]]) -> str | None:
    """None if the arrays are the classifier's weights, else how they differ."""
    plain = _difference(classifier, read())
    if plain is None:
        return None
    folded = classifier.copy()
    if not fold_batch_norms(folded):
        return plain[1]
    found = _difference(folded, read())
    return found and min(plain, found)[1]


def _difference(classifier: Classifier, arrays: Iterable[np.ndarray]) -> tuple[int, str] | None:
    module = classifier.module
    stored = dict(chain(module.named_parameters(), module.named_buffers()))
    image = classifier.probe[:1].to(classifier.device)
    with torch.no_grad(), _Constants(stored, image) as seen:
        classifier.output(image)
    by_size = defaultdict(list)
    for constant in seen.known.values():
        if constant.tensor.is_floating_point():
            by_size[constant.tensor.numel()].append(constant)
    found: set[str] = set()
    foreign = []
    for array in arrays:
        values = torch.from_numpy(array.astype(np.float32).reshape(-1))
        step = {"float16": 2**-10, "bfloat16": 2**-7}.get(array.dtype.name, ROUNDING)
        equal = [c for c in by_size.get(array.size, ()) if _holds(values, c.tensor, step)]
        found.update(*(constant.sources for constant in equal))
        if not (equal or _is_neutral(values)):
            foreign.append(array.size)
    learned = {name for name, t in module.state_dict().items() if t.is_floating_point()}
    missing = [
        name
        for name in (seen.used & learned) - found
        if stored[name].numel() in foreign or not _is_neutral(stored[name])
    ]
    if missing:
        return len(missing), f"It has other values than the scanned model for {listed(missing)}."
    if extra := sum(size > LARGEST_LITERAL for size in foreign):
        return 0, f"It holds {extra:,} tensor{'s' * (extra > 1)} that the scanned model lacks."
    return None


def _is_neutral(tensor: Tensor) -> bool:
    """Exporters add and drop biases of zero and scales of one."""
    return bool((tensor == 0).all() or (tensor == 1).all())


def _holds(values: Tensor, tensor: Tensor, step: float) -> bool:
    tensor = tensor.detach().float().cpu().squeeze()
    if not tensor.numel():
        return True
    floor = 1e-6 * float(tensor.nan_to_num(posinf=0, neginf=0).abs().max()) + 2**-24

    def close(a: Tensor, b: Tensor) -> bool:
        return torch.allclose(a, b, rtol=step, atol=floor)

    # The first value stays the first under any order of the axes.
    return close(values[0], tensor[(0,) * tensor.ndim]) and any(
        close(values, layout.reshape(-1)) for layout in _layouts(tensor)
    )


def _layouts(tensor: Tensor) -> Iterator[Tensor]:
    yield tensor
    if 1 < tensor.ndim <= MOST_AXES:
        yield from (tensor.permute(order) for order in list(permutations(range(tensor.ndim)))[1:])
