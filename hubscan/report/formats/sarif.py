"""SARIF 2.1.0, in the shape that GitHub code scanning takes."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hubscan.report import wording
from hubscan.report.formats.text import in_one_line
from hubscan.report.records import Failure, ScanRecord
from hubscan.version import __version__

RULES = {
    "backdoor": (
        "error",
        "Evidence of a planted backdoor",
        "The model can be steered to one class far more easily than to the others, as happens "
        "when a trigger was planted during training.",
        "The message ends with the command to run next; `hubscan check --format html` shows the "
        "evidence. If the finding is harmless, put the weights' hash on the accept list.",
    ),
    "inconclusive": (
        "warning",
        "The backdoor scan was inconclusive",
        "The scan ran, but its evidence supports neither a pass nor a flag.",
        "The message names what would decide it, and the command to run next.",
    ),
}


def sarif(reports: Sequence[ScanRecord], failures: Sequence[Failure] = ()) -> dict[str, Any]:
    driver = {"name": "hubscan", "version": __version__, "rules": list(map(_rule, RULES))}
    invocation = {
        "executionSuccessful": not failures,
        "toolExecutionNotifications": [
            {"level": "error", "message": _message(f"{failure.name}: {failure.message}")}
            for failure in failures
        ],
    }
    run = {
        "tool": {"driver": driver},
        "invocations": [invocation],
        "results": [result for report in reports for result in _results(report)],
        "properties": {"models": list(map(_model, reports))},
    }
    schema = "https://json.schemastore.org/sarif-2.1.0.json"
    return {"$schema": schema, "version": "2.1.0", "runs": [run]}


def _model(report: ScanRecord) -> dict[str, Any]:
    base = {"base": asdict(report.base)} if report.base else {}
    return {"name": report.model.name, "verdict": report.verdict, **base}


def _rule(name: str) -> dict[str, Any]:
    level, short, full, advice = RULES[name]
    severity = {"security-severity": "8.0"} if level == "error" else {}
    return {
        "id": name,
        "shortDescription": {"text": short},
        "fullDescription": {"text": full},
        "help": {"text": advice},
        "defaultConfiguration": {"level": level},
        "properties": {"tags": ["security"], **severity},
    }


def _results(report: ScanRecord) -> Iterator[dict[str, Any]]:
    if report.verdict == "inconclusive":
        yield _result(report, "inconclusive", None, wording.verdict_line(report))
    for target in report.targets if report.verdict == "flagged" else ():
        lead = f"evidence of a backdoor towards {wording.class_name(report, target)}."
        yield _result(report, "backdoor", target, lead)


def _result(report: ScanRecord, rule: str, target: int | None, lead: str) -> dict[str, Any]:
    # A dismissed alert stays dismissed for these weights only. GitHub matches alerts by
    # primaryLocationLineHash alone, and by default takes it from the start of the file.
    identity = f"{rule} {target} {sorted(file.sha256 for file in report.model.weights)}"
    digest = hashlib.sha256(identity.encode()).hexdigest()
    place = {
        "artifactLocation": {"uri": quote(anchor(report), errors="surrogateescape")},
        "region": {"startLine": 1, "startColumn": 1, "endLine": 1, "endColumn": 2},
    }
    result = {
        "ruleId": rule,
        "level": RULES[rule][0],
        "message": _message(in_one_line(report, lead)),
        "locations": [{"physicalLocation": place}],
        "partialFingerprints": {
            "primaryLocationLineHash": f"{digest[:32]}:1",
            "weights/v1": digest,
        },
        "properties": {"model": report.model.name, "target": target},
    }
    if report.acceptance:
        reason = report.acceptance.reason
        result["level"] = "note"
        result["suppressions"] = [{"kind": "external", "justification": reason}]
    return result


def _message(text: str) -> dict[str, str]:
    """In a SARIF message, brackets make links and braces make placeholders."""
    special = {"\\": "\\\\", "[": "\\[", "]": "\\]", "{": "{{", "}": "}}"}
    return {"text": wording.printable(text).translate(str.maketrans(special))}


def anchor(report: ScanRecord) -> str:
    """The weights file. A model from elsewhere is pinned to the workflow or the settings file."""
    model, here = report.model, Path.cwd()
    path = Path(os.path.abspath(model.name))
    if not os.path.isfile(path):
        path /= model.weights[0].path
    if model.repo_id is None and path.is_relative_to(here):
        return path.relative_to(here).as_posix()
    # The variable reads OWNER/REPO/PATH@REF.
    workflow = os.environ.get("GITHUB_WORKFLOW_REF", "").partition("@")[0].split("/", 2)[2:]
    present = filter(os.path.isfile, [*workflow, "hubscan.toml", "pyproject.toml", "README.md"])
    return next(present, model.weights[0].path)
