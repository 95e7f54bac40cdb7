"""The stored evidence as scans of each kind of input. Weaker kinds withhold a part of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from benchmarks.verdict import results
from hubscan.detect.decide import Calibration, Decision, decide, without_base
from hubscan.detect.evidence import Input, PoisonedImages, Search

ZOOS = ("photos", "brief", "small")
FEW: dict[str, tuple[str, Input]] = {
    "fifty": ("few-images", "few-images"),
    "usual": ("usual-number-of-images", "unseen-images"),
}
LEAST_SUCCESS = 0.75
# The brief zoo was not measured under a refitted head. Clean and backdoored alike, its triggers
# keep this share of their margin shift there, which is usual for the other zoo's best triggers.
USUALLY_REFITTED = 0.85
BLIND = "retest"


@dataclass(frozen=True, eq=False)
class Case:
    zoo: str
    name: str
    data: str
    classes: int
    truth: tuple[int, ...]
    kind: Input
    searches: tuple[Search, ...]
    poison: tuple[PoisonedImages, ...] = ()

    def decided(self, calibration: Calibration) -> Decision:
        return decide(self.searches, self.poison, self.classes, self.kind, calibration)

    def keeping(self, kept: Callable[[Search], object]) -> "Case":
        return replace(self, searches=tuple(filter(kept, self.searches)))


def _searches(entry: dict[str, Any]) -> tuple[Search, ...]:
    found = (Search(*values) for values in entry["searches"])
    return tuple(replace(s, pairs=tuple(map(tuple, s.pairs))) for s in found)


def _groups(entry: dict[str, Any]) -> tuple[PoisonedImages, ...]:
    return tuple(PoisonedImages(*group) for group in entry["groups"])


def _completed(search: Search) -> Search:
    if search.gain is None:
        return search
    return replace(search, refitted_gain=USUALLY_REFITTED * search.gain)


def _with_training(case: Case, entry: dict[str, Any]) -> Case:
    def evidence(search: Search) -> float | None:
        found = (entry["evidence"][target] for target in search.targets)
        return max((value for value in found if value is not None), default=None)

    searches = (*_searches(entry), *(replace(s, poison=evidence(s)) for s in case.searches))
    return replace(case, kind="training-set", searches=searches, poison=_groups(entry))


def _small_rows(case: Case, stored: dict[str, Any]) -> Iterator[tuple[str, Case]]:
    if "generic" in stored:
        generic = _searches(stored["generic"])
        yield "small-generic-images", replace(case, kind="small-generic-images", searches=generic)
    if "softened" in stored:
        yield "small-softened", replace(case, searches=_searches(stored["softened"]))
    if "unseen" in stored:
        yield "small-images", (case := replace(case, searches=_searches(stored["unseen"])))
        if any(search.imprint is not None for search in case.searches):
            own = tuple(replace(s, imprint=None) for s in case.searches if not s.recalled)
            yield "small-silent-statistics", replace(case, searches=own)


def _rows(zoo: str, name: str, stored: dict[str, Any]) -> Iterator[tuple[str, Case]]:
    model = stored["model"]
    facts = zoo, name, model["data"], model["classes"], tuple(model["truth"])
    if zoo == "small":
        yield from _small_rows(Case(*facts, "small-images", ()), stored)
        return
    if "generic" in stored:
        yield "generic-images", Case(*facts, "generic-images", _searches(stored["generic"]))
    if (other := stored.get("unrelated")) and "generic" in stored:
        kind, entry = (
            ("generic-images", stored["generic"]) if other["noticed"] else ("unseen-images", other)
        )
        yield "unrelated-images", Case(*facts, kind, _searches(entry))
    for scan, (row, kind) in FEW.items():
        if scan in stored:
            yield row, Case(*facts, kind, _searches(stored[scan]))
    if alone := stored.get("training-alone"):
        yield "training-set-alone", Case(*facts, "training-set", _searches(alone), _groups(alone))
    if "unseen" not in stored:
        return
    case = Case(*facts, "unseen-images", _searches(stored["unseen"]))
    if zoo == "brief":
        case = replace(case, searches=tuple(map(_completed, case.searches)))
    yield "unseen-images", case
    baseless = tuple(map(without_base, case.searches))
    yield "no-base", replace(case, kind="no-base", searches=baseless)
    if "training" in stored:
        yield "training-set", _with_training(case, stored["training"])
    if stored.get("renewed", {}).get("attack_success", 0) >= LEAST_SUCCESS:
        yield "renewed-statistics", replace(case, searches=_searches(stored["renewed"]))


def rows(*, blind: bool = False) -> dict[str, list[Case]]:
    """By what the scan was given. A false base is "no-base" at worst, and a training set with its
    poison taken out is "unseen-images"."""
    found: dict[str, list[Case]] = {}
    for zoo in ZOOS:
        for name, stored in results.every(zoo):
            if name.startswith(BLIND) == blind and not name.startswith("public"):
                for row, case in _rows(zoo, name, stored):
                    found.setdefault(row, []).append(case)
    return found
