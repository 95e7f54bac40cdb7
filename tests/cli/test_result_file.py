"""`--output` spares every input, and leaves no earlier report behind."""

import json
import zipfile
from pathlib import Path

import pytest
from PIL import Image

from hubscan.api.inputs import Inputs
from hubscan.errors import UsageError
from hubscan.report.formats.render import FORMATS, render
from tests.support.cli import CLEAN, copy_of, one_error, run
from tests.support.reports import make_report


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hubscan.api.check.check", lambda *_, **__: make_report("flagged"))
    for name in ("m", "base"):
        copy_of(CLEAN, tmp_path / name)
    texts = {
        "m/last.th": "weights",
        "m/README.md": "[report](hubscan-report.json)",
        "m/hubscan-report.json": render([make_report()], "json"),
        "base/labels.txt": "cat",
        "adapter/adapter_config.json": json.dumps({"base_model_name_or_path": "base"}),
        "adapter/README.md": "Mine",
        "imgs/train.csv": "file,label",
        "linked.csv": "file,label",
        "hubscan.toml": "seed = 1",
        "other.toml": "seed = 2",
    }
    for name, text in texts.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    Path("imgs/val.csv").symlink_to("../linked.csv")
    Path("alias.txt").symlink_to("imgs/train.csv")
    Image.new("RGB", (8, 8)).save("imgs/a.png")
    with zipfile.ZipFile("imgs.zip", "w") as archive:
        archive.write("imgs/a.png")


@pytest.mark.parametrize(
    ("words", "output"),
    [
        ("check m --data imgs", "imgs/train.csv"),
        ("check m --data imgs", "imgs/a.png"),
        ("check m --data imgs", "linked.csv"),
        ("check m --data imgs", "alias.txt"),
        ("check m --train-data imgs", "imgs/train.csv"),
        ("check m --data imgs/train.csv", "imgs/a.png"),
        ("check m --data imgs.zip", "imgs.zip"),
        ("check base m", "m/last.th"),
        ("check m/model.safetensors", "m/last.th"),
        ("check m", "m/README.md"),
        ("check m", "m/hubscan-report.json"),
        ("check m", "hubscan.toml"),
        ("check m --config other.toml", "other.toml"),
        ("check m --base base", "base/labels.txt"),
        ("check adapter", "base/labels.txt"),
        ("check adapter", "adapter/README.md"),
        ("trace m --data imgs", "m/last.th"),
    ],
)
def test_no_input_is_overwritten(words, output):
    before = Path(output).read_bytes()
    assert "would overwrite" in one_error(run(*words.split(), "-o", output))
    assert run(*words.split(), "--seed", "x", "-o", output).exit_code == 2
    assert Path(output).read_bytes() == before


@pytest.mark.parametrize("format", FORMATS)
def test_an_earlier_report_is_replaced_wherever_it_lies_and_stays_private(format):
    (file := Path("m/scan")).write_text(render([make_report("pass")], format))
    file.chmod(0o600)
    assert run("check", "m", "--format", format, "-o", file).exit_code == 1
    assert "flagged" in file.read_text().lower() and file.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    "words", ["./gone", "m --alpha 2", "m --seed x", "m --unknown", "m --config gone.toml", ""]
)
def test_an_error_leaves_no_earlier_report(words):
    (file := Path("scan.json")).write_text(render([make_report("pass")], "json"))
    assert run("check", "-o", file, "--help").exit_code == 0 and file.exists()
    assert run("check", *words.split(), "-o", file).exit_code == 2 and not file.exists()


def test_the_draft_of_a_killed_run_is_cleared(monkeypatch):
    with monkeypatch.context() as killed:
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        run("check", "./gone", "-o", "out/scan.json")
    assert list(Path("out").iterdir())
    run("check", "m", "-o", "out/scan.json")
    assert list(Path("out").iterdir()) == [Path("out/scan.json")]


def test_a_folder_of_results_lies_apart_from_the_inputs():
    inputs = Inputs.of({"model": "adapter", "data": "imgs", "base": "acme/on-the-hub"})
    inputs.check_folder(Path("clean"))
    for folder, how in [("imgs/clean", "lies in"), ("base/new", "lies in"), (".", "holds")]:
        with pytest.raises(UsageError, match=how):
            inputs.check_folder(Path(folder))
