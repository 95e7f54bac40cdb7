import subprocess
import sys
from dataclasses import replace

import pytest
from click.testing import CliRunner

from hubscan.cli.main import main
from hubscan.hub.source import resolve
from hubscan.hub.weights import sha256
from hubscan.publish.folder import write_card
from hubscan.report.formats.render import render
from hubscan.report.records import Acceptance, Unscanned
from tests.support import tiny_models as tiny
from tests.support.adapters import save_adapter
from tests.support.cli import FAST, IMAGES, run
from tests.support.hub_reports import MODEL, report_on_folder, write
from tests.support.reports import purified

REPORT = "hubscan-report.json"


@pytest.fixture
def folder(tmp_path):
    folder = write(tmp_path, MODEL | {"model.onnx": b"export", "ema.pth": b"ema"})
    report = report_on_folder(folder, "flagged")
    unscanned = tuple(Unscanned(name, "Left out.", True) for name in ("model.onnx", "ema.pth"))
    report = replace(report, model=replace(report.model, unscanned=unscanned))
    return write(folder, {REPORT: render([report], "json").encode()})


def verify(*words):
    result = CliRunner().invoke(main, ["verify", *map(str, words)])
    return result.exit_code, " ".join(result.output.split())


def test_a_match_names_the_verdict_the_gaps_and_whose_claim_it_is(folder):
    code, said = verify(folder, "--fail-on", "never")
    assert code == 0
    for part in ("matches model.safetensors", "not scanned model.onnx", "flagged", "own claim"):
        assert part in said


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ({"model.safetensors": b"weightz"}, "changed model.safetensors"),
        ({"pytorch_model.bin": b"other"}, "new pytorch_model.bin"),
        ({"tf_model.h5": b"other"}, "new tf_model.h5"),
        ({"config.json": b'{"transformers_weights": "ema.pth"}'}, "loaded, not scanned ema.pth"),
        ({"config.json": b'{"architecture": "resnet18"}'}, "changed config.json"),
        ({"preprocessor_config.json": b"{}"}, "new preprocessor_config.json"),
    ],
)
def test_another_model_does_not_match_in_a_folder_or_on_the_hub(hub, folder, change, finding):
    hub.add_model("acme/pets", write(folder, change))
    for model in (folder, "acme/pets"):
        code, said = verify(model, "--fail-on", "never")
        assert code == 1 and finding in said and "flagged" not in said


@pytest.mark.parametrize(
    ("verdict", "failure", "codes"),
    [
        ("pass", None, [0, 0, 0]),
        ("inconclusive", None, [3, 0, 0]),
        ("flagged", None, [1, 1, 0]),
        ("pass", "Accuracy fell.", [1, 1, 0]),
    ],
)
def test_the_stored_verdict_meets_fail_on(tmp_path, verdict, failure, codes):
    report = report_on_folder(write(tmp_path, MODEL), verdict)
    report = purified(report, failure) if failure else report
    theirs = Acceptance((report.model.weights[0].sha256,), "Trust us.")
    write_card(replace(report, acceptance=theirs), tmp_path)
    choices = ([], ["--fail-on", "flagged"], ["--fail-on", "never"])
    assert [verify(tmp_path, *words)[0] for words in choices] == codes


def test_a_purification_whose_accuracy_is_unsure_is_inconclusive(tmp_path):
    report = purified(report_on_folder(write(tmp_path, MODEL)), "Too few images.")
    unsure = replace(report.purification, trigger_removed=True, accuracy="unsure")
    write_card(replace(report, purification=unsure), tmp_path)
    assert (verify(tmp_path)[0], verify(tmp_path, "--fail-on", "flagged")[0]) == (3, 0)


def test_only_the_readers_own_accept_list_counts(folder, tmp_path_factory, monkeypatch):
    entry = f"[[accept]]\nsha256 = '{sha256(folder / 'model.safetensors')}'\nreason = 'Ours.'"
    monkeypatch.chdir(write(folder, {"hubscan.toml": entry.encode()}))
    assert verify(".")[0] == 1
    monkeypatch.chdir(write(tmp_path_factory.mktemp("mine"), {"hubscan.toml": entry.encode()}))
    assert verify(folder)[0] == 0


@pytest.mark.parametrize("card_of", ["a pass", "other weights"])
def test_a_card_that_says_something_else_does_not_match(folder, card_of):
    stored = {name: (folder / name).read_bytes() for name in (REPORT, "model.safetensors")}
    if card_of == "other weights":
        write(folder, {"model.safetensors": b"earlier"})
    write_card(report_on_folder(folder, "pass" if card_of == "a pass" else "flagged"), folder)
    code, said = verify(write(folder, stored), "--fail-on", "never")
    assert code == 1 and "changed README.md" in said


@pytest.mark.parametrize("adapter", [False, True])
def test_every_config_of_a_real_scan_counts_but_not_its_line_endings(tmp_path, adapter):
    model = tiny.transformers_model(initializer_range=0.3)
    folder = base = tiny.save_transformers(tmp_path / "whole", model)
    if adapter:
        save_adapter(folder := tmp_path / "lora", model, base)
    run("check", folder, "--data", IMAGES, *FAST, "--write-card")
    configs = {*base.glob("*config.json"), *folder.glob("*config.json")}
    assert len(configs) >= 2 + adapter
    for file in configs:
        windows = file.read_bytes().replace(b"\n", b"\r\n")
        tiny.edit_json(file, image_size=16)
        assert verify(folder, "--fail-on", "never")[0] == 1
        file.write_bytes(windows)
        assert verify(folder, "--fail-on", "never")[0] == 0


def test_only_the_models_own_files_are_hashed(folder):
    inner = write(folder / "inner", {"config.json": b"{}"})
    claim = (folder / REPORT).read_bytes().replace(b'"model.safe', b'"../model.safe')
    code, said = verify(write(inner, {REPORT: claim}))
    assert code == 1 and "missing ../model.safetensors" in said


def test_a_report_on_no_weights_matches_nothing(tmp_path):
    report = report_on_folder(write(tmp_path, MODEL))
    (tmp_path / "model.safetensors").unlink()
    empty = replace(report, model=replace(report.model, weights=()))
    assert verify(write(tmp_path, {REPORT: render([empty], "json").encode()}))[0] == 1


@pytest.mark.parametrize("content", [None, b"{", b"[]", b'{"schema_version": 1}', b"[" * 3000])
def test_a_missing_or_damaged_report_is_an_error(tmp_path, content):
    code, said = verify(write(tmp_path, MODEL | ({REPORT: content} if content else {})))
    assert code == 2 and "report" in said and "Unexpected" not in said


def test_on_the_hub_it_needs_neither_torch_nor_the_weights(hub, folder):
    hub.add_model("acme/pets", folder)
    code = "from hubscan.cli.main import main; main()"
    command = [sys.executable, "-X", "importtime", "-c", code, "verify", "acme/pets"]
    command += ["--fail-on", "never"]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "huggingface_hub" in imported
    assert imported.isdisjoint({"torch", "matplotlib", "transformers", "datasets"})
    assert "model.safetensors" not in hub.downloads
    resolve("acme/pets")
    with hub.offline():
        code, said = verify("acme/pets", "--fail-on", "never")
    assert code == 0 and "Offline" in said
