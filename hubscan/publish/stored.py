"""The names under which a report is stored beside a model card."""

import re

PREFIX = "hubscan-"
REPORT = f"{PREFIX}report.json"
STORED = re.compile(rf"{PREFIX}(report\.json|classes\.png|trigger-\d+-[a-z]+\.png)")


def is_report_file(path: str) -> bool:
    """Only these files, and the card's section, are hubscan's to replace or delete."""
    return bool(STORED.fullmatch(path))
