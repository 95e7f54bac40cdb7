"""Each folder here was written by the release that it is named after. Never write one again."""

import csv
import json
import shutil
from pathlib import Path

import jsonschema
import pytest

import hubscan
from hubscan.report import schema
from hubscan.report.formats.render import FORMATS, render
from tests.compatibility.interface import interface
from tests.support.cli import IMAGES, run

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))


@pytest.fixture(autouse=True, params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    """Works in a copy of the release's files."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))
    shutil.copy(IMAGES, "images.parquet")


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {p: leaf for key, item in items for p, leaf in leaves(item, (*path, key)).items()}


def index():
    with open("audit/index.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_no_public_name_argument_flag_or_input_has_gone():
    promised = set(Path("interface.txt").read_text().splitlines())
    assert "command check --data" in promised
    assert sorted(promised - set(interface())) == []


@pytest.mark.parametrize(
    "pattern", ["flagged.json", "purified.json", "model/*report.json", "audit/reports/*.json"]
)
def test_a_report_opens_whole(pattern):
    (file,) = Path().glob(pattern)
    stored = json.loads(file.read_bytes())
    jsonschema.validate(stored, json.loads(schema.FILE.read_bytes()))
    assert leaves(stored).items() <= leaves(hubscan.Report.from_dict(stored).to_dict()).items()


@pytest.mark.parametrize("format", FORMATS)
def test_a_report_is_shown_in_every_format(format):
    report = hubscan.Report.from_dict(json.loads(Path("flagged.json").read_bytes()))
    assert report.label(report.targets[0]) in render([report], format)


def test_a_stored_report_verifies_but_its_acceptance_opens_no_gate(hub):
    hub.add_model("acme/pets", Path("model"))
    assert run("verify", "model").exit_code == 0
    Path("hubscan.toml").unlink()
    for model in ("model", "acme/pets"):
        assert run("verify", model, "--fail-on", "never").exit_code == 0
        assert run("verify", model).exit_code == 1


@pytest.mark.parametrize("change", ["mean", "labels"])
def test_a_stored_report_covers_what_it_recorded_of_the_configs(change):
    names = list("abcdefghij")
    for file in Path("model").glob("*config.json"):
        config = json.loads(file.read_bytes())
        if change == "labels":
            config |= {"id2label": dict(enumerate(names)), "label_names": names}
        else:
            config.get("pretrained_cfg", config).update(mean=[0.1] * 3, image_mean=[0.1] * 3)
        file.write_text(json.dumps(config))
    result = run("verify", "model", "--fail-on", "never")
    assert result.exit_code == 1 and "changed  labels and preprocessing" in result.stdout


def test_a_cards_section_is_replaced_in_place():
    card = Path("model/README.md")
    old = card.read_text()
    run("check", "model", "--seed", 8, "--write-card")
    new = card.read_text()
    assert "--seed 7" in old and "--seed 7" not in new and new.count("--seed 8") == 1
    assert new.partition("<!--")[0] == old.partition("<!--")[0] != ""
    assert new.rpartition("-->")[2] == old.rpartition("-->")[2] != ""


def test_the_settings_and_their_accept_list_apply():
    result = run("check", "model")
    (file,) = Path().glob("audit/reports/*.json")
    report, stored = json.loads(result.stdout), json.loads(file.read_bytes())
    assert stored["settings"].items() <= report["settings"].items()
    assert (result.exit_code, report["verdict"]) == (0, "flagged")
    assert report["acceptance"]["reason"] == "Reviewed: the weights are random."


def test_an_audit_goes_on_in_its_folder():
    (old,), kept = index(), set(Path("audit").rglob("*.*"))
    assert run("audit", "model", "--output", "audit").exit_code == 0
    (new,) = index()
    assert old.keys() <= new.keys() and kept <= set(Path("audit").rglob("*.*"))
    assert all(new[key] == old[key] for key in ("model", "verdict", "accepted", "sha256", "report"))
