"""The measured results: one small file for each model, with an entry for each kind of scan."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).with_name("results")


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


def every(zoo: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for path in sorted((FOLDER / zoo).glob("*.json")):
        yield path.stem, json.loads(path.read_text())
