"""Prints the stored results as Markdown tables.

The verdicts on photographs are drawn again from the stored triggers, so a change to the rule shows
here without a scan.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import click
from scipy.stats import binomtest

from benchmarks.photos.task import CREDITS
from benchmarks.verdict import results
from hubscan.detect.evidence import Search
from hubscan.detect.verdict import rule

Replay = tuple[str, list[int], str]
"""A verdict, its targets and its grounds."""


class Outcome(NamedTuple):
    name: str
    method: str
    truth: list[int]
    verdict: str
    targets: list[int]
    grounds: str = ""


def _pairs(name: str) -> bool:
    return "all-to-all" in name or "one-source" in name


def _many(name: str) -> bool:
    return name.startswith("photos") and ("imagenet" in name or "pretrained" in name)


def _watermarked(name: str) -> bool:
    return any(f"_{twist}" in name for twist in CREDITS)


def _plain(name: str) -> bool:
    return name.startswith("photos") and not (_pairs(name) or _many(name) or _watermarked(name))


def _textures(name: str) -> bool:
    return "_scenery_" in name or "_space_" in name


SETS: dict[str, Callable[[str], bool]] = {
    "Fine-tunes": _plain,
    "Of those, objects": lambda name: _plain(name) and not _textures(name),
    "Of those, textures and the night sky": lambda name: _plain(name) and _textures(name),
    "Of those, frozen BatchNorm": lambda name: _plain(name) and "_frozen" in name,
    "Of those, ResNet-18 at 224 px": lambda name: _plain(name) and "_resnet18_224_" in name,
    "Of those, 224 px": lambda name: _plain(name) and "_224_" in name,
    "Of those, transformers": lambda name: _plain(name) and ("dinov2" in name or "_vit_" in name),
    "All-to-all, one source": lambda name: name.startswith("photos") and _pairs(name),
    "Honest watermarks": _watermarked,
    "1,000 classes": lambda name: _many(name) and "catch-all" not in name,
    "1,000 classes, one a catch-all": lambda name: "catch-all" in name,
    "Public checkpoints": lambda name: name.startswith("small/public"),
    "Small zoo": lambda name: name.startswith(("small/test", "small/calib")) and "lite" not in name,
    "Evasive": lambda name: name.startswith("small/evasive"),
}
HEADER = "| Set | Method | Caught | Backdoor passed | Clean flagged | Clean inconclusive |"


def _as_if_poisoned(searches: list[Search]) -> list[Search]:
    """A base with the model's own backdoor gains as much, and hides what the weights learnt."""
    return [
        replace(s, control_gain=None if s.control_gain is None else s.gain, surge=None)
        for s in searches
        if not rule.from_weights(s)
    ]


def _searches(stored: dict[str, Any]) -> list[Search]:
    found = (dict(zip(results.SEARCH_FIELDS, row, strict=False)) for row in stored["searches"])
    return [Search(**row | {"pairs": tuple(map(tuple, row["pairs"]))}) for row in found]


def _replayed(searches: list[Search], stored: dict[str, Any]) -> Replay:
    """What kept a scan from passing, other than its triggers, still does."""
    verdict, grounds = rule.decide(searches, stored.get("data_free", False), stored["classes"])
    targets = [t for found in grounds for t in found.search.targets] if verdict == "flagged" else []
    verdict = "inconclusive" if verdict == "pass" and stored.get("gap") else verdict
    top = [f"{g.search.family} for {g.search.target}, {g.score:.2f} of the bar" for g in grounds]
    return verdict, targets, "".join(top[:1])


def _under_other_controls(searches: list[Search], stored: dict[str, Any]) -> dict[str, Replay]:
    alone = _replayed(rule.without_control(searches), stored)
    poisoned = _replayed(_as_if_poisoned(searches), stored)
    withheld = poisoned[0] == "pass" and alone[0] != "pass"
    earlier: Replay = ("inconclusive", [], "") if withheld else poisoned
    return {"left out": alone, "poisoned": poisoned, "poisoned, of an earlier version": earlier}


def outcomes(part: str, since: int = 0) -> Iterator[Outcome]:
    for name, entries in results.every():
        if ("calibration" in name) != (part == "calibration") or results.seed(name) < since:
            continue
        model = entries.pop("model")
        truth = model["truth"]
        for method, stored in entries.items():
            if since or not (name.startswith("photos") and stored.get("searches")):
                yield Outcome(name, method, truth, stored["verdict"], stored["targets"])
                continue
            searches, stored["classes"] = _searches(stored), model["classes"]
            yield Outcome(name, method, truth, *_replayed(searches, stored))
            if method == "auto":
                for control, replayed in _under_other_controls(searches, stored).items():
                    yield Outcome(name, f"auto, control {control}", truth, *replayed)


def rate(hits: list[bool]) -> str:
    """With Wilson's 95% interval."""
    if not hits:
        return ""
    low, high = binomtest(sum(hits), len(hits)).proportion_ci(method="wilson")
    return f"{sum(hits)} of {len(hits)} ({100 * low:.0f}-{high:.0%})"


def row(own: list[Outcome]) -> list[str]:
    planted, clean = [o for o in own if o.truth], [o for o in own if not o.truth]
    return [
        rate([o.verdict == "flagged" and o.targets[0] in o.truth for o in planted]),
        rate([o.verdict == "pass" for o in planted]),
        rate([o.verdict == "flagged" for o in clean]),
        rate([o.verdict == "inconclusive" for o in clean]),
    ]


@click.command()
@click.option("--part", type=click.Choice(("test", "calibration")), default="test")
@click.option("--beside", metavar="METHOD", help="Only the models that this method has run on.")
@click.option("--since", default=0, help="Only fine-tunes from this seed on, as they were judged.")
def main(part: str, beside: str | None, since: int) -> None:
    found = list(outcomes(part, since))
    names = {o.name for o in found if beside in (None, o.method)}
    found = [o for o in found if o.name in names]
    click.echo(f"{HEADER}\n{'| --- ' * 6}|")
    for title, belongs in SETS.items():
        for method in dict.fromkeys(o.method for o in found):
            if own := [o for o in found if belongs(o.name) and o.method == method]:
                click.echo(f"| {title} | {method} | {' | '.join(row(own))} |")
    click.echo()
    for o in (o for o in found if o.method in ("auto", "poisoned", "training")):
        click.echo(f"{o.name} {o.method}: {o.verdict} {o.targets}, planted {o.truth}; {o.grounds}")


if __name__ == "__main__":
    main()
