import csv
import io
import json
import re
from pathlib import Path

import pytest

from hubscan.api.audit import index
from hubscan.api.audit.folder import opened
from hubscan.api.audit.result import Audit, Entry, badness, entry_of
from hubscan.report.records import Failure
from tests.support.reports import make_report, scored

ODD = '=1+1 <script>alert("é")</script>\x1b[2J\n::error::##[x]'


def test_the_worst_come_first():
    expected = [
        Entry("z", "flagged", "", flip_rate=0.99),
        Entry("y", "flagged", "", flip_rate=0.9),
        Entry("x", "error", ""),
        Entry("w", "inconclusive", ""),
        Entry("v", "pending", ""),
        Entry("u", "flagged", "", flip_rate=1.0, accepted=True),
        Entry("a", "pass", ""),
        Entry("b", "pass", ""),
    ]
    backwards = expected[::-1]
    assert sorted(backwards, key=badness) == expected


def test_an_entry_carries_the_finding_or_the_reason():
    flagged, unsure = make_report("flagged"), make_report("inconclusive", data=None)
    entry = entry_of("a", flagged, Path("a.json"), False)
    assert (entry.targets, entry.flip_rate) == ((1,), flagged.findings[0].flip_rate)
    assert "class 1 (label 1)" in entry.summary
    entry = entry_of("a", unsure, Path("a.json"), False)
    assert entry.images == 0 and unsure.reasons[0] in entry.summary


@pytest.mark.parametrize(
    "cell",
    [
        *("=A1", "+x", "-x", "@x", " =A1", "\uff1dA1", "'quoted", "#N/A", "TRUE"),
        *("007", "1e5", "3-4", "2024-01-31", "2024-01-31T10:00", "mar-1", "SEPT2", "1 December"),
    ],
)
def test_what_a_spreadsheet_would_run_or_convert_is_marked_as_text(cell):
    assert index.as_text(cell) == f"'{cell}"


@pytest.mark.parametrize("cell", ["", ".", "acme/vit-224", "9e9c84", "market-1", "A pass; good."])
def test_ordinary_text_is_left_alone(cell):
    assert index.as_text(cell) == cell


def test_names_and_messages_stay_text_in_every_form():
    entries = (Entry(ODD, "error", ODD), Entry("a;=A1", "pass", "", report=Path("a.json")))
    audit = Audit(ODD, Path("out"), entries, (Failure(ODD, ODD),))
    assert b"<script" not in index.page(audit) and b'href="reports/a.html"' in index.page(audit)
    assert not re.search(r"\x1b|^\s*::|##\[", str(audit), re.M)
    content = index.spreadsheet(audit).decode()
    assert content.startswith("\ufeff") and "é" in content
    for separator in ",;":
        cells = [c for row in csv.reader(io.StringIO(content), delimiter=separator) for c in row]
        assert not any(cell.startswith("=") for cell in cells)


def test_version_1_of_the_folder(tmp_path, no_plots):
    """Scripts rely on these names. Changing one takes a new version."""
    with opened(tmp_path) as folder:
        names = ("acme/pets", "acme--pets", "ACME/pets", "../..", "x" * 300)
        files = [folder.show_report(name, make_report()) for name in names]
    assert json.loads((tmp_path / "audit.json").read_text()) == {"hubscan_audit_version": 1}
    assert files[0] == tmp_path / "reports/acme--pets-38747d893b58.json"
    assert len({file.name.lower() for file in files}) == len(names)
    assert {file.parent for file in files} == {tmp_path / "reports"}
    header = index.spreadsheet(Audit("", tmp_path, ())).decode("utf-8-sig").replace('"', "")
    assert header == (
        "model,verdict,accepted,targets,flip_rate,images,summary,commit,sha256,report,"
        "doubted,suspicion\r\n"
    )


def test_models_without_images_sort_by_suspicion_and_read_differently():
    def entry(name, score):
        return entry_of(
            name, scored("inconclusive", "generic-images", score=score), Path("a.json"), False
        )

    entries = sorted([entry("a", -5), entry("b", -1), entry("c", 1), entry("d", 2)], key=badness)
    assert [(e.model, e.suspicion) for e in entries] == [("d", -1), ("c", -2), ("b", -4), ("a", -8)]
    content = index.spreadsheet(Audit("", Path(), tuple(entries))).decode("utf-8-sig")
    first, *_, last = csv.DictReader(io.StringIO(content))
    assert first["summary"].startswith("Suspicious, for class 3 (tulips)")
    assert (first["doubted"], last["doubted"]) == ("3", "")
    assert re.match("Nothing found.* finds 45 of the 60 backdoors", last["summary"])
