import hashlib
import json
from pathlib import Path

import pytest

import hubscan
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, copy_of, one_error, run
from tests.support.reports import make_report

HASH = hashlib.sha256((BACKDOORED / "model.safetensors").read_bytes()).hexdigest()
FLAGGING = f"data = '{IMAGES}'\nmethod = 'latent'\nalpha = -0.1\nmax_images = 200\n"


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "header", "encoding"),
    [
        ("hubscan.toml", "", "utf-8"),
        ("hubscan.toml", "# café\r\n", "utf-8-sig"),
        ("hubscan.toml", "# café\r\n", "cp1252"),
        ("hubscan.toml", "[tool.hubscan]\n", "utf-16"),
        ("hubscan.toml", "# café\r\n", "utf-16-le"),
        ("pyproject.toml", "[project]\nname = 'x'\n[tool.hubscan]\n", "utf-8"),
    ],
)
def test_settings_are_defaults_that_arguments_override(name, header, encoding):
    Path(name).write_text(f"{header}{FLAGGING}format = 'json'\nseed = 1\n", encoding)
    result = run("check", CLEAN, "--seed", 2)
    assert result.stderr.count("is not in UTF-8") == (not encoding.startswith("utf-8"))
    settings = json.loads(result.stdout)["settings"]
    assert (settings["method"], settings["max_images"], settings["seed"]) == ("latent", 200, 2)


def test_the_accept_list_holds_for_one_set_of_weights():
    entry = f"[[accept]]\nsha256 = '{HASH.upper()}'\nreason = 'Our watermark.'\n"
    Path("hubscan.toml").write_text(FLAGGING + entry)
    result = run("check", BACKDOORED)
    assert result.exit_code == 0
    assert result.stdout.startswith("FLAGGED") and "Our watermark." in result.stdout
    assert run("check", CLEAN).exit_code == 1


def test_a_model_cannot_bring_its_own_settings(monkeypatch):
    Path("hubscan.toml").write_text(FLAGGING)
    folder = copy_of(BACKDOORED, Path("model"))
    (folder / "hubscan.toml").write_text(FLAGGING + "fail-on = 'never'")
    assert run("check", folder).exit_code == 1
    monkeypatch.chdir(folder)
    inside = run("check", ".", "--method", "latent")
    assert inside.exit_code == 3 and "hubscan.toml is ignored" in inside.stderr
    assert run("check", ".", "--config", "hubscan.toml").exit_code == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("fail-on = never", "not valid TOML"),
        ("failon = 'never'", "Did you mean fail-on?"),
        ("fail-on = 'nothing'", '"flagged" or "inconclusive" or "never"'),
        ("seed = true", "a whole number"),
        ("push = true", "unknown key 'push'"),
        ("skip-weights = [1]", "list of strings"),
        ("accept = ['abc']", "must be a table"),
        ("[[accept]]\nsha256 = 'abc'\nreason = 'x'", "64 digits"),
        ("[[accept]]\nsha256 = []\nreason = 'x'", "64 digits"),
        (f"[[accept]]\nsha256 = '{HASH}'", "no reason"),
        (f"[[accept]]\nsha256 = '{HASH}'\nreason = 'x'\ntargets = ['cat']", "class indices"),
    ],
)
def test_bad_settings_are_named(content, message):
    Path("hubscan.toml").write_text(content)
    line = one_error(run("check", CLEAN))
    assert "hubscan.toml" in line and message in line
    assert run("check", "--help").exit_code == 0


def test_a_named_file_must_exist():
    assert "missing.toml cannot be read" in one_error(
        run("check", CLEAN, "--config", "missing.toml")
    )


@pytest.mark.parametrize(
    ("files", "model"),
    [
        (["adapter_config.json", "adapter_model.safetensors"], "."),
        (["checkpoint-2/config.json", "checkpoint-2/model.safetensors"], "."),
        (["checkpoint-2/adapter_config.json"], "checkpoint-2"),
        (["best/config.json", "best/model.safetensors"], "."),
        (["config.json", "weights/best.pth"], "weights/best.pth"),
        (["../config.json", "../model.safetensors"], ".."),
    ],
)
def test_no_layout_of_a_model_brings_settings(files, model, monkeypatch):
    Path("outer/here").mkdir(parents=True)
    monkeypatch.chdir("outer/here")
    for file in map(Path, files):
        file.parent.mkdir(exist_ok=True)
        file.write_text("{}")
    Path("hubscan.toml").write_text("fail-on = 'never'\nskip-weights = ['*.pth']")
    seen = {}

    def scan(model, **options):
        seen.update(options)
        return make_report("flagged")

    monkeypatch.setattr("hubscan.api.check.check", scan)
    result = run("check", model)
    assert (result.exit_code, seen["skip_weights"]) == (1, ())
    assert "hubscan.toml is ignored" in result.stderr


def test_python_takes_an_accept_list_as_entries_or_as_a_file():
    Path("hubscan.toml").write_text(f"[[accept]]\nsha256 = '{HASH}'\nreason = 'Ours.'")
    options = {"method": "latent", "alpha": -0.1, "max_images": 100}
    for accept in ("hubscan.toml", [{"sha256": (HASH,), "reason": "Ours."}]):
        report = hubscan.check(BACKDOORED, IMAGES, accept=accept, **options)
        assert (report.verdict, report.fails()) == ("flagged", False)
    assert hubscan.check(CLEAN, IMAGES, accept="hubscan.toml", **options).fails()
    with pytest.raises(hubscan.UsageError, match="no reason"):
        hubscan.check(CLEAN, IMAGES, accept=[{"sha256": HASH}])


def test_the_training_set_and_trusted_publishers_reach_the_report_and_its_command():
    Path("hubscan.toml").write_text(
        f"{FLAGGING}train-data = '{IMAGES}'\ntrusted-publishers = ['acme']"
    )
    said = run("check", CLEAN, "--format", "markdown").stdout
    assert f"--train-data {IMAGES} " in said and "--trust-publisher acme" in said
