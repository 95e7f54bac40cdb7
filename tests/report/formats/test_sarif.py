import json
from dataclasses import replace

import pytest
from sarif_pydantic import Sarif

from hubscan.report.formats.render import render
from hubscan.report.records import Acceptance, Failure, WeightFile
from tests.support.reports import make_report


@pytest.fixture(autouse=True)
def repository(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GITHUB_WORKFLOW_REF", raising=False)


def run_of(*reports, failures=()):
    text = render(reports, "sarif", failures=failures)
    Sarif.model_validate_json(text, strict=True)
    return json.loads(text)["runs"][0]


def place(report):
    (result,) = run_of(report)["results"]
    return result["locations"][0]["physicalLocation"]["artifactLocation"]["uri"]


def local(name):
    report = make_report("flagged", name=str(name))
    return replace(report, model=replace(report.model, repo_id=None, commit=None))


def test_each_target_and_each_inconclusive_scan_is_a_result():
    run = run_of(make_report(), make_report("flagged", targets=(1, 4)), make_report("inconclusive"))
    found = [(r["ruleId"], r["level"], r["properties"]["target"]) for r in run["results"]]
    assert found[:2] == [("backdoor", "error", 1), ("backdoor", "error", 4)]
    assert found[2:] == [("inconclusive", "warning", None)]
    assert {rule["id"] for rule in run["tool"]["driver"]["rules"]} == {"backdoor", "inconclusive"}
    assert run["invocations"][0]["executionSuccessful"]


def test_a_model_that_was_not_judged_fails_the_run():
    (invocation,) = run_of(make_report(), failures=[Failure("org/x", "Gated.")])["invocations"]
    assert not invocation["executionSuccessful"]
    assert invocation["toolExecutionNotifications"][0]["message"]["text"] == "org/x: Gated."


def test_a_local_model_is_located_relative_to_the_repository(tmp_path):
    for name in ("my models/a", tmp_path / "my models/a"):
        assert place(local(name)) == "my%20models/a/model.safetensors"


def test_a_hub_model_is_pinned_to_the_workflow(tmp_path, monkeypatch):
    (tmp_path / ".github/workflows").mkdir(parents=True)
    (tmp_path / ".github/workflows/scan.yml").touch()
    monkeypatch.setenv("GITHUB_WORKFLOW_REF", "o/r/.github/workflows/scan.yml@refs/heads/main")
    assert place(make_report("flagged")) == ".github/workflows/scan.yml"


def test_new_weights_or_another_target_raise_a_new_alert():
    old = make_report("flagged")
    weights = (WeightFile("model.safetensors", "cd" * 32, "flagged"),)
    new = replace(old, model=replace(old.model, weights=weights))
    results = run_of(old, old, new, make_report("flagged", targets=(4,)))["results"]
    first, again, *others = (r["partialFingerprints"]["primaryLocationLineHash"] for r in results)
    assert first == again and len({first, *others}) == 3


def test_an_accepted_finding_is_suppressed_and_labels_make_no_links():
    acceptance = Acceptance(("ab" * 32,), "Ours.")
    report = make_report("flagged", labels=["a", "[x](y) {0}"], acceptance=acceptance)
    (result,) = run_of(report)["results"]
    assert result["suppressions"] == [{"kind": "external", "justification": "Ours."}]
    assert r"\[x\](y) {{0}}" in result["message"]["text"]
