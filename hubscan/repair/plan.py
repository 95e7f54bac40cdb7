"""What a caller can choose about a repair. Nothing here needs torch."""

import difflib
import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from hubscan.detect.options import Method
from hubscan.errors import UsageError

Target = int | str
Route = Literal["head", "mix", "unlearn", "latent"]
Accuracy = Literal["kept", "lost", "unsure"]


@dataclass(frozen=True)
class Plan:
    """`max_accuracy_drop` is in points. The fields after it belong to the latent method."""

    method: Method = "auto"
    max_accuracy_drop: float = 2.0
    all_classes: bool = False
    beta: float | None = None
    learning_rate: float | None = None
    epochs: int | None = None

    def __post_init__(self) -> None:
        if not (_is_number(drop := self.max_accuracy_drop) and 0 <= drop <= 100):
            raise UsageError(f"max_accuracy_drop is {drop!r}. Give points from 0 to 100.")
        given = [n for n in ("beta", "learning_rate", "epochs") if getattr(self, n) is not None]
        for name in given:
            if not (_is_number(value := getattr(self, name)) and value > 0):
                raise UsageError(f"{name} is {value!r}. Give a number above 0.")
        if not isinstance(self.epochs, int | None):
            raise UsageError(f"epochs is {self.epochs!r}. Give a whole number.")
        given += ["all_classes"] * bool(self.all_classes)
        if given and self.method != "latent":
            raise UsageError(
                f"{given[0]} belongs to the latent method. Add --method latent, or leave it out."
            )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def class_indices(targets: Target | Iterable[Target] | None, labels: Sequence[str]) -> list[int]:
    """An int is an index. A string is a class's name, or else an index."""
    if targets is None:
        return []
    targets = getattr(targets, "tolist", lambda: targets)()
    several = isinstance(targets, Iterable) and not isinstance(targets, str)
    given: Any = targets if several else [targets]
    return list(dict.fromkeys(_class_index(target, labels) for target in given))


def _class_index(target: Any, labels: Sequence[str]) -> int:
    if isinstance(target, str):
        return _named(target, labels)
    if isinstance(target, bool) or not hasattr(target, "__index__"):
        raise UsageError(f"The target is {target!r}. Give a class's name or index.")
    if not 0 <= (index := operator.index(target)) < len(labels):
        raise UsageError(f"There is no class {index}. Give an index from 0 to {len(labels) - 1}.")
    return index


def _named(name: str, labels: Sequence[str]) -> int:
    """`#3` is always an index, for models whose class names are numbers."""
    digits = name.strip().removeprefix("#")
    index = int(digits) if digits.isdecimal() and len(digits) < 10 else None
    folded = name.strip().casefold()
    found = (
        [i for i, label in enumerate(labels) if label == name]
        or [i for i, label in enumerate(labels) if label.casefold() == folded]
        # ImageNet's names list synonyms: "tench, Tinca tinca".
        or [i for i, label in enumerate(labels) if folded in label.casefold().split(", ")]
    )
    if found and index is not None and index < len(labels) and index not in found:
        found.append(index)
    if len(found) > 1:
        choices = " or ".join(f"'#{i}' ({labels[i]})" for i in found[:6])
        raise UsageError(f"The target {name!r} fits several classes. Give {choices}.")
    if found:
        return found[0]
    if index is not None:
        return _class_index(index, labels)
    close = difflib.get_close_matches(name, labels, 1)
    remedy = f"Did you mean {close[0]!r}?" if close else f"Give an index up to {len(labels) - 1}."
    raise UsageError(f"The model has no class {name!r}. {remedy}")
