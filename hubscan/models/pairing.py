"""Pairs the tensors of two related models: by name where that works, and else by their values."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from hubscan.models.files.tensors import State

Pairs = list[tuple[Tensor, Tensor]]
Layer = dict[str, Tensor]

LAYER_LEAVES = ("weight", "bias", "running_mean", "running_var")
DEEPEST_PREFIX = 4
LEAST_CORRELATION = 0.03
LEAST_COSINE = 0.3


def pair(own: State, other: State) -> Pairs:
    """Tensors of `own`, or views of them, each with its counterpart in the same shape."""
    names = _by_name(own, other)
    named = [(own[a], other[b]) for a, b in names.items() if own[a].shape == other[b].shape]
    if 2 * sum(a.numel() for a, _ in named) < sum(t.numel() for t in own.values()):
        return _by_value(own, other)  # a few names can agree by accident
    taken = set(names.values())
    return named + _by_value(
        {key: tensor for key, tensor in own.items() if key not in names},
        {key: tensor for key, tensor in other.items() if key not in taken},
    )


def correlation(a: Tensor, b: Tensor) -> float:
    """Of two weight matrices, without their mean rows.

    What all units of a layer share, such as a bright kernel centre, any training would learn too.
    """
    a, b = (rows - rows.mean(0) for rows in (a.flatten(1).float(), b.flatten(1).float()))
    return float(torch.cosine_similarity(a.flatten(), b.flatten(), 0, eps=1e-20).nan_to_num())


def related(a: Tensor, b: Tensor) -> bool:
    """Whether two matrices correlate beyond chance, which is larger for small ones."""
    return torch.equal(a, b) or correlation(a, b) > max(LEAST_CORRELATION, 3 / a.numel() ** 0.5)


def is_matrix(tensor: Tensor) -> bool:
    """The weight of a linear layer or a convolution, not an embedding of shape (1, ...)."""
    return tensor.ndim > 1 and 1 < len(tensor) < tensor.numel() and tensor.is_floating_point()


def _by_name(own: State, other: State) -> dict[str, str]:
    """Under the pair of key prefixes that lines up the most weights."""
    prefixes = defaultdict(list)
    for key, tensor in other.items():
        for prefix, rest in _cuts(key):
            prefixes[rest, tensor.shape].append(prefix)
    votes: Counter[tuple[str, str]] = Counter()
    for key, tensor in own.items():
        for prefix, rest in _cuts(key):
            for theirs in prefixes.get((rest, tensor.shape), ()):
                votes[prefix, theirs] += tensor.numel()
    if not votes:
        return {}
    (ours, theirs), _ = votes.most_common(1)[0]
    names = {key: theirs + key.removeprefix(ours) for key in own if key.startswith(ours)}
    return {key: name for key, name in names.items() if name in other}


def _cuts(key: str) -> Iterator[tuple[str, str]]:
    parts = key.split(".")
    for depth in range(min(len(parts), DEEPEST_PREFIX + 1)):
        yield "".join(f"{part}." for part in parts[:depth]), ".".join(parts[depth:])


def _by_value(own: State, other: State) -> Pairs:
    """Among layers of one shape, the assignment with the least squared distance."""
    pairs: Pairs = []
    candidates = _layers_by_shape(other)
    for shape, ours in _layers_by_shape(own).items():
        if not (theirs := candidates.get(shape)):
            continue
        a, b = (torch.stack([_signature(layer) for layer in side]) for side in (ours, theirs))
        distances = torch.cdist(a, b).square().nan_to_num()
        for row, column in zip(*linear_sum_assignment(distances.numpy()), strict=True):
            mine, match = ours[row], theirs[column]
            found = {
                leaf: (tensor, match[leaf].reshape(tensor.shape))
                for leaf, tensor in mine.items()
                if leaf in match and match[leaf].numel() == tensor.numel()
            }
            if is_matrix(_main(mine)):
                fits = related(*found["weight"])
            else:
                fits = bool(a[row] @ b[column] >= LEAST_COSINE * a[row].norm() * b[column].norm())
            pairs += found.values() if fits else ()
    return pairs


def _layers_by_shape(state: State) -> dict[tuple, list[Layer]]:
    layers: dict[tuple[str, int], Layer] = defaultdict(dict)
    for key, tensor in state.items():
        if not tensor.is_floating_point():
            continue
        name, _, leaf = key.rpartition(".")
        if leaf not in LAYER_LEAVES:
            name, leaf = key, "weight"
        # timm fuses the three projections that transformers keeps apart.
        fused = name.endswith("qkv") and tensor.ndim > 0
        for index, piece in enumerate(tensor.chunk(3) if fused else [tensor]):
            layers[name, index][leaf] = piece
    groups = defaultdict(list)
    for layer in layers.values():
        main = _main(layer)
        leaves = () if is_matrix(main) else tuple((k, layer[k].numel()) for k in sorted(layer))
        groups[main.squeeze().shape, leaves].append(layer)
    return groups


def _main(layer: Layer) -> Tensor:
    return next(layer[leaf] for leaf in LAYER_LEAVES if leaf in layer)


def _signature(layer: Layer) -> Tensor:
    """Running statistics follow the images, so they say little about descent."""
    main = _main(layer)
    learned = [] if is_matrix(main) else [layer[k] for k in ("weight", "bias") if k in layer]
    return torch.cat([tensor.flatten() for tensor in learned or [main]]).float().cpu()
