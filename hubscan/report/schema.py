"""The JSON Schema of a report, derived from its dataclasses. `make schema` stores it."""

import json
from pathlib import Path
from typing import Any

from hubscan.report.records import SCHEMA_VERSION
from hubscan.report.report import MEASURES, adapter

FILE = Path(__file__).with_suffix(".json")


def json_schema() -> dict[str, Any]:
    schema = adapter().json_schema()
    for part in ("Search", "Finding"):
        for name, described in schema["$defs"][part]["properties"].items():
            if name in MEASURES:
                described["type"] = ["number", "null"]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **schema,
        "title": "hubscan report",
        "properties": {"schema_version": {"const": SCHEMA_VERSION}, **schema["properties"]},
        "required": ["schema_version", *schema["required"]],
    }


if __name__ == "__main__":
    FILE.write_text(json.dumps(json_schema(), indent=2) + "\n")
