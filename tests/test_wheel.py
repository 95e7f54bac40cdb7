"""The built wheel, installed in an environment of its own and run outside the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.support.cli import CLEAN, FAST

ROOT = Path(__file__).parents[1]


def output_of(*command, **options):
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(command, env=clean, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    output_of(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def test_it_holds_the_whole_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = (path for path in (ROOT / "hubscan").rglob("*") if path.is_file())
    assert packed == {p.relative_to(ROOT).as_posix() for p in files if p.suffix != ".pyc"}


def test_its_command_scans_a_hub_model(wheel, hub, tmp_path):
    venv.create(home := tmp_path / "venv", symlinks=True)
    pip = sys.executable, "-m", "pip", "--python", home / "bin" / "python"
    output_of(*pip, "install", "--no-deps", "--no-index", "--no-compile", wheel)
    # The dependencies are borrowed. A folder added this way does not bring its editable installs.
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    hub.add_model("acme/model", CLEAN)
    sample = packages / "hubscan" / "demo"
    command = home / "bin" / "hubscan", "check", "acme/model", sample / "backdoored"
    options = "--data", sample / "images.parquet", *FAST, "--fail-on", "never"
    lines = output_of(*command, *options, "--format", "json", cwd=tmp_path).splitlines()
    assert [json.loads(line)["accuracy"] > 0.8 for line in lines] == [True, True]
