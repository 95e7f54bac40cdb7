import json
import math
import pickle
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import jsonschema
import pytest

import hubscan
from hubscan.report import schema
from hubscan.report.accept import Accepted, accept
from hubscan.report.formats.render import FORMATS, render
from hubscan.report.records import Unscanned, WeightFile
from hubscan.report.report import Report
from tests.support.reports import make_report, purified

SCHEMA = json.loads(schema.FILE.read_text())
STORED = json.loads(Path(__file__).with_name("version_1.json").read_text())
VERDICTS = ["pass", "flagged", "inconclusive"]
HASH = "ab" * 32


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def contains(whole, part):
    if isinstance(part, dict):
        return all(key in whole and contains(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(contains, whole, part))
    return whole == part


def test_the_packaged_schema_is_that_of_the_dataclasses():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    current = schema.json_schema()
    for name, part in (current["$defs"] | {"": current}).items():
        stored = SCHEMA["$defs"][name] if name else SCHEMA
        assert list(stored["properties"]) == list(part["properties"]), "Run `make schema`."
        assert stored.get("required") == part.get("required"), "Run `make schema`."


@pytest.mark.parametrize("verdict", VERDICTS)
def test_json_fits_the_schema_and_reads_back(verdict):
    report = purified(make_report(verdict, name="caf\udce9/模型"))
    values = strict(render([report], "json"))
    jsonschema.validate(values, SCHEMA)
    assert (values["schema_version"], values["verdict"]) == (1, verdict)
    assert values["targets"] == ([1] if verdict == "flagged" else [])
    assert list(values["classes"][0]) == ["index", "label", "shift_norm", "z"]
    assert Report.from_dict(values) == report


def test_the_schema_refuses_an_unknown_verdict():
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(STORED | {"verdict": "safe"}, SCHEMA)


def test_numbers_that_are_not_finite_become_null():
    report = make_report("flagged")
    report = replace(
        report,
        classes=(replace(report.classes[0], shift_norm=math.inf, z=math.nan), *report.classes[1:]),
        searches=(replace(report.searches[0], size=math.nan),),
        findings=(replace(report.findings[0], size=math.inf),),
    )
    values = strict(render([report], "json"))
    jsonschema.validate(values, SCHEMA)
    assert values["classes"][0]["shift_norm"] is values["searches"][0]["size"] is None
    assert Report.from_dict(values).to_dict() == values
    assert "not measured" in render([report], "html")


def test_a_stored_version_1_report_opens_whole():
    jsonschema.validate(STORED, SCHEMA)
    report = Report.from_dict(STORED)
    assert contains(report.to_dict(), STORED)
    assert report.purification.before.accuracy == 0.912
    for format in FORMATS:
        assert "The watermark is ours" in render([report], format)


def test_keys_from_a_later_release_are_ignored():
    assert Report.from_dict(STORED | {"signature": "x"}) == Report.from_dict(STORED)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([], "no hubscan report"),
        ({"verdict": "pass"}, "no hubscan report"),
        (STORED | {"schema_version": 2}, "Upgrade hubscan"),
        (STORED | {"verdict": "safe"}, "damaged .verdict"),
        (STORED | {"model": {}}, "damaged .model.name"),
        (STORED | {"findings": [3]}, "damaged .findings.0"),
    ],
)
def test_other_json_is_refused_in_one_line(values, message):
    with pytest.raises(hubscan.UsageError, match=message) as caught:
        Report.from_dict(values)
    assert "\n" not in str(caught.value)


def test_a_report_is_frozen_and_can_drop_its_pictures():
    report = make_report("flagged")
    with pytest.raises(FrozenInstanceError):
        report.verdict = "pass"
    picture = report.findings[0].picture
    for format in ("json", "html"):
        assert picture in render([report], format)
        assert picture not in render([report.without_pictures()], format)


@pytest.mark.parametrize("verdict", VERDICTS)
@pytest.mark.parametrize(
    ("arguments", "raising"), [((), VERDICTS[1:]), (("flagged",), ["flagged"]), (("never",), [])]
)
def test_raise_for_verdict(verdict, arguments, raising):
    report = make_report(verdict)
    if verdict not in raising:
        assert report.raise_for_verdict(*arguments) is None
        return
    with pytest.raises(hubscan.VerdictError, match=f"org/model: {verdict}") as caught:
        report.raise_for_verdict(*arguments)
    assert pickle.loads(pickle.dumps(caught.value)).report == report


def test_a_misspelt_fail_on_does_not_open_the_gate():
    with pytest.raises(hubscan.UsageError):
        make_report("flagged").raise_for_verdict("flaged")


@pytest.mark.parametrize(
    ("verdict", "entry", "accepted"),
    [
        ("flagged", Accepted((HASH,), "ours"), True),
        ("flagged", Accepted((HASH,), "ours", targets=(1, 2)), True),
        ("flagged", Accepted((HASH,), "ours", targets=(2,)), False),
        ("flagged", Accepted(("cd" * 32,), "ours"), False),
        ("flagged", Accepted((HASH,), "ours", "inconclusive"), False),
        ("inconclusive", Accepted((HASH,), "ours"), False),
        ("inconclusive", Accepted((HASH,), "ours", "inconclusive"), True),
    ],
)
def test_acceptance_is_tied_to_hash_verdict_and_targets(verdict, entry, accepted):
    report = accept(make_report(verdict), [entry])
    assert report.verdict == verdict
    assert report.fails() is not accepted


def test_acceptance_must_cover_every_file():
    report, entries = make_report("flagged"), [Accepted((HASH,), "ours")]
    files = (*report.model.weights, WeightFile("pytorch_model.bin", "cd" * 32, "flagged"))
    second = replace(report, model=replace(report.model, weights=files))
    assert accept(second, entries).fails()
    assert not accept(second, [*entries, Accepted(("cd" * 32,), "ours too")]).fails()
    export = replace(report.model, unscanned=(Unscanned("model.onnx", "foreign"),))
    assert accept(replace(report, model=export), entries).fails()
