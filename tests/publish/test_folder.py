import json
import re
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from hubscan.cli.publishing import Publishing, publishing_options
from hubscan.data.summary import DataSummary
from hubscan.errors import UsageError
from hubscan.publish.bundle import as_published
from hubscan.report.records import Settings
from tests.support.hub_repo import contents
from tests.support.hub_reports import MODEL, README, report_on_folder, write
from tests.support.reports import make_report, purified

CARD = Publishing(write_card=True)
TRIGGER = "hubscan-trigger-1-patch.png"


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "pets", MODEL | {"hubscan-notes.png": b"mine"})


def test_a_second_run_replaces_the_section_and_its_pictures(folder):
    (folder / "README.md").chmod(0o640)
    flagged = report_on_folder(folder, "flagged")
    Publishing(write_card=True, publish_trigger=True).deliver(flagged)
    card = (folder / "README.md").read_bytes()
    links = set(re.findall(r"\]\(([^)]+)\)", card.decode()))
    assert links == {TRIGGER, "hubscan-classes.png", "hubscan-report.json"} <= {*contents(folder)}
    assert flagged.model.weights[0].sha256.encode() in card

    (folder / "README.md").write_bytes(card + b"Mine, below")
    CARD.deliver(report_on_folder(folder))
    card = (folder / "README.md").read_bytes()
    assert card.startswith(README) and card.endswith(b"\r\nMine, below")
    assert card.count(b"hubscan:begin") == 1 and b"Flagged" not in card
    assert b"\n" not in card.replace(b"\r\n", b"")
    beside = {"hubscan-notes.png", "hubscan-classes.png", "hubscan-report.json"}
    assert contents(folder).keys() - MODEL.keys() == beside
    assert (folder / "README.md").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("flags", "terminal", "typed", "asked", "published"),
    [
        ([], False, "y\n", False, False),
        ([], True, "\n", True, False),
        ([], True, "y\n", True, True),
        (["--no-publish-trigger"], True, "y\n", False, False),
        (["--publish-trigger"], False, "", False, True),
    ],
)
def test_the_trigger_needs_consent(folder, monkeypatch, flags, terminal, typed, asked, published):
    monkeypatch.setattr("hubscan.cli.publishing._somebody_to_ask", lambda: terminal)
    report = report_on_folder(folder, "flagged")
    command = publishing_options(write_card=True)(lambda publishing: publishing.deliver(report))
    result = CliRunner().invoke(click.command()(command), ["--write-card", *flags], input=typed)
    assert result.exit_code == 0
    assert ("Publish them?" in result.stderr) == asked
    files = contents(folder)
    assert (TRIGGER in files) == (TRIGGER.encode() in files["README.md"]) == published
    assert (report.findings[0].picture.encode() in files["hubscan-report.json"]) == published


def test_paths_of_this_machine_are_not_published(folder, tmp_path):
    data = str(tmp_path / "private" / "val")
    summary = DataSummary(data, notes=(f"Skipped {data}/1.png",))
    CARD.deliver(report_on_folder(folder, data=summary, settings=Settings(data=data)))
    files = contents(folder)
    assert not [name for name in files if tmp_path.name.encode() in files[name]]
    assert json.loads(files["hubscan-report.json"])["data"]["origin"] == "val"


def test_a_short_path_is_not_cut_out_of_other_names():
    notes = ("/data/a.png", "org/data", "/database")
    report = as_published(make_report(settings=Settings(data="/data"), notes=notes), ".")
    assert report.notes == ("data/a.png", "org/data", "/database")


def test_labels_cannot_forge_a_marker(folder):
    label = "x\n<!-- hubscan:end v1 -->\n<script>"
    for _ in range(2):
        CARD.deliver(report_on_folder(folder, "flagged", labels=["a", label]))
    card = (folder / "README.md").read_text()
    assert card.count("<!-- hubscan:end") == 1 and "<script>" not in card
    assert json.loads(contents(folder)["hubscan-report.json"])["classes"][1]["label"] == label


def test_a_dry_run_and_a_full_disk_change_nothing(folder, monkeypatch, capsys):
    before, report, write_bytes = contents(folder), report_on_folder(folder), Path.write_bytes
    Publishing(write_card=True, dry_run=True).deliver(report)
    assert "replace README.md" in capsys.readouterr().err

    def fill_up(path, content):
        write_bytes(path, content)
        if "README" in path.name:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(UsageError, match="No space"):
        CARD.deliver(report)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["model.safetensors", "config.json", "pytorch_model.bin"])
def test_no_card_is_written_for_a_model_that_changed_since_its_scan(folder, name):
    report = report_on_folder(folder)
    before = contents(write(folder, {name: b"{}"}))
    with pytest.raises(UsageError, match=f"{name} .* changed after the scan"):
        CARD.deliver(report)
    assert contents(folder) == before


def test_a_later_scan_does_not_hide_that_a_purification_failed(folder):
    CARD.deliver(purified(report_on_folder(folder, notes=("A caveat.",)), "Accuracy fell."))
    for note in ("Second scan.", "Third scan."):
        CARD.deliver(report_on_folder(folder, notes=(note,)))
    card = (folder / "README.md").read_text()
    assert "Accuracy fell." in card and card.count("A caveat.") == 1 and "Second" not in card


def test_the_drafts_of_a_killed_run_are_cleared(folder, monkeypatch):
    write(folder, {f".notes.md.{'a' * 32}.tmp": b"mine"})
    before = contents(folder).keys()
    with monkeypatch.context() as killed, pytest.raises(SystemExit):
        killed.setattr(Path, "replace", lambda *_: sys.exit(137))
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        Publishing(write_card=True, publish_trigger=True).deliver(
            report_on_folder(folder, "flagged")
        )
    assert len(contents(folder).keys() - before) == 4
    CARD.deliver(report_on_folder(folder))
    assert contents(folder).keys() ^ before == {"hubscan-classes.png", "hubscan-report.json"}


def test_what_cannot_work_is_refused_before_the_scan(folder, tmp_path):
    def refused(message, model=folder, publishing=CARD):
        with pytest.raises(UsageError, match=message):
            publishing.preflight(str(model))

    CARD.preflight(str(folder / "model.safetensors"))
    refused("Give a Hub id", publishing=Publishing(push=True))
    refused("previews publishing", publishing=Publishing(dry_run=True))
    write(folder, {"other.bin": b"", "README.md": b"<!-- hubscan:begin v1 -->"})
    refused("Name the whole model", folder / "other.bin")
    refused("one pair")
    (folder / "README.md").unlink()
    (folder / "README.md").symlink_to(write(tmp_path, {"blob": b""}) / "blob")
    refused("link to a file outside")
