"""The measured results: one small file for each model, with an entry for each method."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).with_name("results")
BY_THE_RULE = re.compile("suspicion score|in the base too")
# A search is stored as a list of these values. Any that it lacks have their default.
SEARCH_FIELDS = (
    "family",
    "target",
    "size",
    "flip_rate",
    "converged",
    "pairs",
    "grey",
    "unseen_images",
    "gain",
    "control_gain",
    "likeness",
    "grip",
    "imprint",
    "recalled",
    "surge",
    "scarce",
    "excitable",
)


def evidence(report: Any) -> dict[str, Any]:
    """What it takes to draw a report's verdict again."""
    withheld = report.verdict == "inconclusive" and not BY_THE_RULE.search(report.reasons[0])
    return {
        "verdict": report.verdict,
        "targets": report.targets,
        "searches": [[getattr(s, field) for field in SEARCH_FIELDS] for s in report.searches],
        "data_free": report.data_free,
        "gap": withheld and report.reasons[0],
    }


def seed(name: str) -> int:
    """That of a fine-tune in the test part, and otherwise 0."""
    return int(name.split("_")[1]) if name.startswith("photos/test") else 0


def read(name: str) -> dict[str, Any]:
    path = FOLDER / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def add(name: str, entries: dict[str, Any]) -> None:
    lines = (
        f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}"
        for key, value in (read(name) | entries).items()
    )
    path = FOLDER / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def every() -> Iterator[tuple[str, dict[str, Any]]]:
    for path in sorted(FOLDER.glob("*/*.json")):
        yield (name := f"{path.parent.name}/{path.stem}"), read(name)
