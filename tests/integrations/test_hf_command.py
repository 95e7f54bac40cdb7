"""The real `hf` command: with hubscan as its extension, and in the example workflow."""

import os
import subprocess
import sys
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml

from hubscan.hub.weights import is_weight_file
from hubscan.report.formats.render import render
from tests.integrations.runner import ACTION, filled, run_action
from tests.support.cli import CLEAN, IMAGES, run
from tests.support.hub_reports import MODEL, report_on_folder, write

ROOT = ACTION.parents[1]


@pytest.fixture
def shell(tmp_path):
    def shell(command, cwd=tmp_path, **variables):
        env = os.environ | variables | {"HOME": str(tmp_path), "HF_HUB_DISABLE_UPDATE_CHECK": "1"}
        env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
        return subprocess.run(command, shell=True, cwd=cwd, env=env, capture_output=True, text=True)

    return shell


def test_hf_runs_the_console_script_and_passes_on_its_exit_code(hub, shell, tmp_path):
    extensions = pytest.importorskip("huggingface_hub.cli.extensions")
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    module, function = scripts["hf-hubscan"].split(":")
    script = tmp_path / "hf-hubscan"
    script.write_text(f"#!{sys.executable}\nfrom {module} import {function}\n{function}()\n")
    script.chmod(0o755)
    extensions.ExtensionManifest(
        "acme", "hf-hubscan", "acme/hf-hubscan", "hubscan", str(script), "python", datetime.now(UTC)
    ).save(tmp_path / ".local/share/hf/extensions/hf-hubscan")
    stale = render([report_on_folder(write(tmp_path / "pets", MODEL))], "json").encode()
    write(tmp_path / "pets", {"hubscan-report.json": stale, "model.safetensors": b"other"})
    done = shell("hf extensions exec hubscan verify pets", PYTHONPATH=str(ROOT))
    assert done.returncode == 1 and "DOES NOT MATCH" in done.stdout, done.stderr


def test_scan_then_upload_publishes_a_model_whose_report_verifies(origin, hub, shell):
    workflow = yaml.safe_load((ACTION.parent / "workflows/scan-then-upload.yml").read_text())
    _, scan, _, upload = workflow["jobs"]["upload"]["steps"]
    variables = workflow["env"] | {"HUB_REPO": "acme/pets"}
    settings = b"method = 'latent'\nmax-images = 100\nalpha = -2.8"
    origin.commit(
        {variables["MODEL"]: CLEAN, "hubscan.toml": settings}
        | {f"{variables['DATA']}/images.parquet": IMAGES.read_bytes()}
    )
    context = {f"env.{name}": value for name, value in variables.items()}
    inputs = {name: filled(str(value), context) for name, value in scan["with"].items()}
    workspace = origin.checkout()
    result = run_action(workspace, inputs, ("workflow_dispatch", {}), bash=False)
    assert result.code == 0, result.log
    repo = hub.add_model("acme/pets", {"pytorch_model.bin": b"old", "onnx/model.onnx": b"old"})
    done = shell(upload["run"], workspace, **variables, HF_TOKEN=hub.token("acme"))
    assert done.returncode == 0, done.stderr
    assert b"**Pass:**" in repo.files()["README.md"]
    assert list(filter(is_weight_file, repo.files())) == ["model.safetensors"]
    assert run("verify", "acme/pets").exit_code == 0
