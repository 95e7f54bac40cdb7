import subprocess
import sys
from dataclasses import replace

import pytest
from click.testing import CliRunner

from hubscan.cli.main import main
from hubscan.hub.source import resolve
from hubscan.report.formats.render import render
from hubscan.report.records import Unscanned
from tests.support.hub_reports import MODEL, report_on_folder, write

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
    code, said = verify(folder)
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
    ],
)
def test_other_weights_do_not_match_in_a_folder_or_on_the_hub(hub, folder, change, finding):
    hub.add_model("acme/pets", write(folder, change))
    for model in (folder, "acme/pets"):
        code, said = verify(model)
        assert code == 1 and finding in said and "flagged" not in said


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
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "huggingface_hub" in imported
    assert imported.isdisjoint({"torch", "matplotlib", "transformers", "datasets"})
    assert "model.safetensors" not in hub.downloads
    resolve("acme/pets")
    with hub.offline():
        code, said = verify("acme/pets")
    assert code == 0 and "Offline" in said
