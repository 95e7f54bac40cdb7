"""Audits of a folder tree: the reports, the exit code, and what is scanned again."""

import json
import shutil
from pathlib import Path

import pytest
from filelock import FileLock

import hubscan
from hubscan.detect.evidence import WORKS
from hubscan.hub.weights import sha256
from tests.api.audit.models import FLAGS, QUICK, broken, model, reports, rows
from tests.support import pictures
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, TARGET, one_error, run
from tests.support.tiny_models import edit_json

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model(Path("models/a"))


def audit(data=IMAGES, target="models", **options):
    return hubscan.audit(target, data, output="out", **QUICK | options)


def command(*more, data=IMAGES, output="out"):
    return run("audit", "models", "-o", output, "--data", data, *FLAGS, *more)


def test_each_model_gets_the_report_of_a_check_and_a_broken_one_stops_nothing():
    broken(Path("models/0-first"))
    model(Path("models/team/b"), BACKDOORED)
    result = audit()
    assert reports(result) == {
        name: hubscan.check(f"models/{name}", IMAGES, **QUICK).to_dict() for name in ("a", "team/b")
    }
    (failed,) = (entry for entry in result.entries if entry.verdict == "error")
    assert failed.model == "0-first" and "truncated" in failed.summary
    assert list(rows(Path("out"))) == [entry.model for entry in result.entries]
    assert len(list(Path("out/reports").iterdir())) == 4


def test_the_default_scan_puts_the_backdoored_model_first():
    model(Path("models/b"), BACKDOORED)
    result = run("audit", "models", "-o", "out", "--data", IMAGES)
    index = rows(Path("out"))
    verdicts = [(name, row["verdict"], row["targets"]) for name, row in index.items()]
    assert verdicts == [("b", "flagged", str(TARGET)), ("a", "pass", "")]
    assert result.exit_code == 1 and float(index["b"]["flip_rate"]) >= WORKS


def test_exit_codes_and_the_accept_list(scans):
    """Some class lies below a threshold this close to 0, and none below one this far from it."""
    assert command("--alpha", "-2.7").exit_code == 0
    assert command("--alpha", "-0.001").exit_code == 1
    assert command("--alpha", "-0.001", "--fail-on", "never").exit_code == 0

    digest = sha256(CLEAN / "model.safetensors")
    Path("hubscan.toml").write_text(f'[[accept]]\nsha256 = "{digest}"\nreason = "Our mark."')
    accepted = command("--alpha", "-0.001")
    assert accepted.exit_code == 0 and "Our mark." in accepted.stdout
    report = Path("out", rows(Path("out"))["a"]["report"])
    assert json.loads(report.read_text())["acceptance"]["reason"] == "Our mark."
    Path("hubscan.toml").unlink()
    assert command("--alpha", "-0.001").exit_code == 1
    assert scans == ["a", "a"]

    Path("models/a/model.onnx").write_bytes(b"export")
    assert command("--alpha", "-2.7").exit_code == 3
    broken(Path("models/b"))
    failed = command("--alpha", "-2.7", "--fail-on", "never")
    assert failed.exit_code == 2 and "error: b: " in failed.stderr


def test_what_cannot_change_a_verdict_causes_no_scan(scans):
    first = reports(audit())
    Path("models/a/README.md").write_text("# A model")
    Path("models/a/optimizer.pt").write_bytes(b"state")
    Path("models/a/model.safetensors").touch()
    shutil.rmtree("out/reports")
    again = audit(shutil.copy(IMAGES, "."), device="cpu")
    assert scans == ["a"] and reports(again) == first and again.entries[0].reused


CHANGES = {
    "weights": lambda: model(Path("models/a"), BACKDOORED),
    "config": lambda: edit_json(Path("models/a/config.json"), label_names=list("abcdefghij")),
    "second set": lambda: model(Path("models/a/checkpoint-1"), BACKDOORED),
    "export": lambda: Path("models/a/model.onnx").write_bytes(b"export"),
    "damaged cache": lambda: [file.write_text("{") for file in Path("out/cache").iterdir()],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_model_is_scanned_again(change, scans):
    audit()
    CHANGES[change]()
    assert not audit().entries[0].reused and scans == ["a", "a"]


def test_other_settings_or_another_version_scan_again(scans, monkeypatch):
    for options in ({}, {"seed": 1}, {"max_images": 50}, {"label_column": "none"}, {}):
        audit(**options)
    assert len(scans) == 4
    monkeypatch.setattr("hubscan.api.audit.plan.__version__", "9.9")
    audit()
    assert len(scans) == 5


@pytest.mark.parametrize("data", ["images", "images/list.csv"])
def test_a_changed_image_scans_again(data, scans):
    files = {f"{number}.png": pictures.png(number * 6, number * 5) for number in range(40)}
    pictures.write(Path("images"), files | {"list.csv": "\n".join(["file_name", *files])})
    assert audit(data).entries[0].images == 40
    assert audit(data).entries[0].reused
    Path("images/7.png").write_bytes(pictures.png(1, 1))
    audit(data)
    assert scans == ["a", "a"]


def test_copies_share_one_scan_under_their_own_names(scans):
    model(Path("models/b"))
    found = reports(audit())
    assert [report["model"]["name"] for report in found.values()] == ["models/a", "models/b"]
    assert "scan of models/a" in found["b"]["notes"][-1]
    Path("models/a").rename("models/c")
    assert list(reports(audit())) == ["b", "c"] and scans == ["a"]
    assert {file.name[0] for file in Path("out/reports").iterdir()} == {"b", "c"}


def test_no_report_stands_for_a_model_that_broke_and_none_is_lost(scans):
    first = reports(audit())
    broken(Path("models/a"))
    assert audit().entries[0].verdict == audit().entries[0].verdict == "error"
    assert not any(Path("out/reports").iterdir())
    model(Path("models/a"))
    assert reports(audit()) == first and len(scans) == 3


def test_weights_that_change_during_the_audit_are_not_filed_under_the_old_hash(monkeypatch):
    import hubscan.api.check as module

    with monkeypatch.context() as patch:
        check = module.check
        patch.setattr(module, "check", lambda at, *a, **k: check(model(at, BACKDOORED), *a, **k))
        assert "changed during the audit" in audit().entries[0].summary
    model(Path("models/a"))
    assert audit().entries[0].sha256 == sha256(CLEAN / "model.safetensors")


def test_a_crash_in_a_library_is_one_error_without_the_token(monkeypatch):
    def crash(*_, token, **__):
        raise BaseException(f"panic at {token}")

    monkeypatch.setattr("hubscan.api.check.check", crash)
    assert "panic at ***" in audit(token="very-secret").entries[0].summary


def test_ctrl_c_leaves_an_index_and_the_next_run_does_the_rest(scans, monkeypatch):
    import hubscan.api.check as module

    def until_b(folder, *arguments, check=module.check, **options):
        if folder.name == "b":
            raise KeyboardInterrupt
        return check(folder, *arguments, **options)

    model(Path("models/b"), mark=1)
    with monkeypatch.context() as patch:
        patch.setattr(module, "check", until_b)
        assert [command().exit_code for _ in range(2)] == [130, 130]
    index = rows(Path("out"))
    assert index["a"]["report"] and index["b"]["verdict"] == "pending"
    assert len(reports(audit())) == 2 and scans == ["a", "b"]


def test_mistakes_are_one_error_before_any_scan(scans):
    pictures.write(Path("."), {"site/index.html": "mine", "file": "", "images/0.png": b""})
    pictures.write(Path("newer"), {"audit.json": '{"hubscan_audit_version": 2}'})
    assert "holds other files" in one_error(command(output="site"))
    assert "Upgrade hubscan" in one_error(command(output="newer"))
    assert "cannot be written" in one_error(command(output="file"))
    assert "among the reference images" in one_error(command(data="images", output="images/out"))
    assert "no folder or file" in one_error(command(data="./missing.parquet"))
    assert "no folder" in one_error(run("audit", "acme/model", "-o", "out"))
    assert "no timm or transformers" in one_error(run("audit", "site", "-o", "out"))
    with pytest.raises(hubscan.UsageError, match="dataset id or a path"):
        audit([1, 2])
    assert not Path("out").exists() and Path("site/index.html").read_text() == "mine"
    with FileLock("out/.lock"):
        assert "Another audit" in one_error(command())
    assert scans == []
