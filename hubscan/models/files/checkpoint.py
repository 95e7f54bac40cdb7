"""Finds the sets of weights among a file's tensors, by the names that the model has for them.

A training script may put them under any key and prefix, beside an average of them, a loss and its
counters. Whatever may be weights and fits no set is reported, never dropped.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from hubscan.models.files.tensors import NESTED, State

# Where timm looks for weights, in its order of preference.
PREFERRED = ("state_dict_ema", "model_ema", "state_dict", "model", "model_state_dict")
WRAPPERS = re.compile(r"(?<![^./])(module|_orig_mod|_(checkpoint|fsdp)_wrapped_module)\.")
LEARNED = re.compile(r"(weight|bias|kernel|gamma|beta)(_\w+)?$")
BOOKKEEPING = re.compile(r"(^|[./_])(loss|criterion|metrics?|class_weights?)(?![a-z])", re.I)
LEAST_SHARE = 0.25
CHANNELS = 3


@dataclass(frozen=True)
class Found:
    """`sets` are keyed by their place in the file. The first is the one that timm would load."""

    sets: dict[str, State]
    rest: State
    """What may be weights too. The rest of the first set may lie here, under names of its own."""


def find_sets(stored: State, own: State) -> Found:
    """`own` is the model's state dict, of which only the names and shapes count."""
    flat = _unwrapped(stored, own)
    root, keys = _first_set(flat, own)
    first = {_plain(key.removeprefix(root)): flat[key] for key in keys}
    sets, claimed = {root: first}, set(keys)
    spare = {k: t for k, t in flat.items() if k not in claimed or _plain(k[len(root) :]) not in own}
    for place, names in list(_repeats(first, root, spare)):
        sets[place] = {name: flat[key] for name, key in names.items()}
        claimed.update(names.values())
        for key in set(keys).intersection(names.values()):
            first.pop(_plain(key.removeprefix(root)), None)
    rest = {key: tensor for key, tensor in flat.items() if key not in claimed}
    # An average often covers the parameters alone, and shares the rest with the first set.
    sets = {
        place: {k: t for k, t in (first | state).items() if k in own or not is_bookkeeping(k, t)}
        for place, state in sets.items()
        if state
    }
    likely = _weight_like(rest, own)

    def may_count(key: str, tensor: Tensor) -> bool:
        """What lies in the same state dict is a part of the module, as a learned prompt is."""
        is_beside = _holder(key) == _holder(root) and (
            key.startswith(root) or tensor.numel() > CHANNELS
        )
        return key in likely or (is_beside and bool(sets) and not is_bookkeeping(key, tensor))

    return Found(sets, {key: tensor for key, tensor in rest.items() if may_count(key, tensor)})


def is_bookkeeping(key: str, tensor: Tensor) -> bool:
    """A loss's class weights, or a counter of a profiler or an average."""
    counter = tensor.numel() == 1 and not LEARNED.search(key)
    return counter or (tensor.ndim < 2 and bool(BOOKKEEPING.search(key)))


def size_of(state: State) -> int:
    return sum(tensor.numel() for tensor in state.values())


def _plain(key: str) -> str:
    return key.replace(NESTED, ".")


def _holder(key: str) -> str:
    """The dictionary or list that holds the key."""
    return key[: key.rfind(NESTED) + 1]


def _first_set(flat: State, own: State) -> tuple[str, list[str]]:
    """The prefix after which most keys are the model's, and the keys that belong to it."""
    votes = Counter(
        key[:start]
        for key in flat
        for start in (0, *(cut.end() for cut in re.finditer(f"[.{NESTED}]", key)))
        if _plain(key[start:]) in own
    )
    if votes:
        root = min(votes, key=lambda prefix: (-votes[prefix], _preference(prefix)))
        below = {key: flat[key] for key in flat if key.startswith(root)}
        if not root or size_of(below) >= LEAST_SHARE * size_of(own):
            tops = {key.partition(".")[0] for key in own}
            names = {key: key.removeprefix(root) for key in below}
            return root, [
                key
                for key, name in names.items()
                if _plain(name) in own or (NESTED not in name and name.partition(".")[0] in tops)
            ]
    # The names are foreign, and the library may still know them.
    holders: dict[str, State] = defaultdict(dict)
    for key, tensor in _weight_like(flat, own).items():
        holders[_holder(key)][key] = tensor
    if not holders:
        return "", []
    root = min(holders, key=lambda prefix: (-size_of(holders[prefix]), _preference(prefix)))
    return root, [key for key in flat if _holder(key) == root]


def _preference(prefix: str) -> int:
    name = prefix.partition(NESTED)[0]
    return -1 if not prefix else PREFERRED.index(name) if name in PREFERRED else len(PREFERRED)


def _repeats(first: State, root: str, spare: State) -> Iterator[tuple[str, dict[str, str]]]:
    """Further sets: for each, its place and the key that it has for each of the first's names."""
    matrices = [name for name, tensor in first.items() if tensor.ndim > 1]
    if not matrices:
        return
    anchor = min(matrices, key=lambda name: (-first[name].numel(), len(name)))

    def squashed(key: str) -> str:  # Buffers cannot have dots, so averages drop or replace them.
        return re.sub(f"[._{NESTED}]", "", key)

    for key, tensor in spare.items():
        spell: Callable[[str], str] = _plain if _plain(key).endswith(anchor) else squashed
        is_own = _plain(key) == _plain(root) + anchor
        if is_own or not spell(key).endswith(spell(anchor)) or tensor.shape != first[anchor].shape:
            continue
        prefix, keys = spell(key).removesuffix(spell(anchor)), {spell(k): k for k in spare}
        names = {name: keys[k] for name in first if (k := prefix + spell(name)) in keys}
        distinct = len(set(names.values())) == len(names)
        if distinct and 3 * len(names.keys() & matrices) >= len(matrices):
            yield (key.removesuffix(anchor) if key.endswith(anchor) else prefix), names


def _weight_like(rest: State, own: State) -> State:
    """By their names, or by having half of the model's shapes in one list or dictionary."""
    shapes = {tensor.shape for tensor in own.values() if tensor.ndim > 1}
    holders: dict[str, State] = defaultdict(dict)
    for key, tensor in rest.items():
        if not is_bookkeeping(key, tensor):
            holders[_holder(key)][key] = tensor
    found: State = {}
    for holder, state in holders.items():
        if 2 * len(shapes.intersection(t.shape for t in state.values())) >= len(shapes):
            found |= state
        elif any(
            k.removeprefix(holder) in own or (t.ndim > 1 and LEARNED.search(k))
            for k, t in state.items()
        ):
            found |= {key: tensor for key, tensor in state.items() if LEARNED.search(key)}
    return found


def _unwrapped(stored: State, own: State) -> State:
    """Undoes what torch's wrappers, pruning and weight norms do to a state dict."""
    flat: State = {}
    is_wrapper = not any(map(WRAPPERS.search, own))
    for key, tensor in stored.items():
        bare = WRAPPERS.sub("", key) if is_wrapper else key
        flat[key if bare in flat or bare in stored else bare] = tensor
    kept = {key.rpartition(".")[2] for key in own}
    for key in list(flat):
        for suffixes, combine in REPARAMETRISATIONS:
            name, found = _parts_of(key, suffixes)
            if (
                name
                and name not in flat
                and key.rpartition(".")[2] not in kept
                and all(k in flat for k in found)
            ):
                flat[name] = combine(*(flat.pop(k).float() for k in found))
                break
    return flat


def _parts_of(key: str, suffixes: tuple[str, ...]) -> tuple[str, list[str]]:
    """The tensor's real name and the keys of its parts, if `key` ends in the first suffix."""
    stem = key.removesuffix(suffixes[0])
    name = stem.replace("parametrizations.", "") if stem != key else ""
    return name, [stem + suffix for suffix in suffixes]


def _weight_normed(length: Tensor, direction: Tensor) -> Tensor:
    axes = [axis for axis in range(direction.ndim) if not length.ndim or length.shape[axis] == 1]
    return length * direction / torch.linalg.vector_norm(direction, dim=axes, keepdim=True)


def _spectrally_normed(weight: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return weight / (left @ weight.flatten(1) @ right)


REPARAMETRISATIONS: list[tuple[tuple[str, ...], Callable[..., Tensor]]] = [
    (("_orig", "_mask"), torch.mul),
    ((".original", ".0.mask"), torch.mul),
    (("_orig", "_u", "_v"), _spectrally_normed),
    ((".original", ".0._u", ".0._v"), _spectrally_normed),
    (("_g", "_v"), _weight_normed),
    ((".original0", ".original1"), _weight_normed),
]
