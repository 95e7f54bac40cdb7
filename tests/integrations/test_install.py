"""Real pip and venv, on a small stand-in for the checkout and an index of empty wheels."""

import os
import shutil
import subprocess
import sysconfig
import zipfile

import pytest

from tests.integrations.runner import ACTION, run_action

PROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]

[project]
name = "hubscan"
version = "1"
dependencies = ["torch>=2.6,<3", "torchvision>=0.21,<1", "torchmetrics"]
"""
BACKEND = """
import os, shutil

def build_wheel(folder, *_, **__):
    return os.path.basename(shutil.copy("hubscan-1-py3-none-any.whl", folder))
"""


def wheel(folder, name, version):
    folder.mkdir(parents=True, exist_ok=True)
    info = f"{name}-{version}.dist-info"
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as file:
        file.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}"
        )
        file.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        file.writestr(f"{info}/RECORD", "")
    links = (f'<a href="{path.name}">{path.name}</a>' for path in folder.glob("*.whl"))
    (folder / "index.html").write_text("\n".join(links))


@pytest.fixture
def install(tmp_path):
    checkout, index, workspace = (tmp_path / name for name in ("checkout", "index", "workspace"))
    action = shutil.copytree(ACTION, checkout / "integrations/github-action")
    ignored = shutil.ignore_patterns("demo", "__pycache__")
    shutil.copytree(ACTION.parents[1] / "hubscan", checkout / "hubscan", ignore=ignored)
    (checkout / "pyproject.toml").write_text(PROJECT)
    (checkout / "backend.py").write_text(BACKEND)
    wheel(checkout, "hubscan", "1")
    for name, version in (("torch", "2.9+cpu"), ("torch", "3.0+cpu"), ("torchvision", "0.24+cpu")):
        wheel(index / name, name, version)
    workspace.mkdir()
    (workspace / "pip.py").write_text("raise SystemExit(9)")
    env = dict.fromkeys((name for name in os.environ if name.startswith("PIP_")), "")
    env |= {"PIP_CONFIG_FILE": os.devnull, "PIP_INDEX_URL": (tmp_path / "no-index").as_uri()}
    env["PYTHONPATH"] = sysconfig.get_path("purelib")  # A torch there must not count as installed.
    inputs = {"python": "", "models": "acme/pets", "torch-index-url": index.as_uri()}
    return lambda until="save": run_action(workspace, inputs, until=until, action=action, env=env)


def test_cpu_torch_and_the_checkout_are_installed_once_and_cached(install, tmp_path):
    first = install()
    assert (first.code, first.ran[2:]) == (0, ["restore", "install", "save"]), first.log

    shutil.rmtree(tmp_path / "runner")
    shutil.rmtree(tmp_path / "index")
    second = install()
    assert (second.code, second.ran[2:]) == (0, ["restore", "install"])
    code = (
        "from importlib.metadata import distributions\n"
        "for found in distributions(): print(f'{found.name}={found.version}')"
    )
    python = second.context["steps.plan.outputs.python"]
    installed = subprocess.check_output([python, "-I", "-c", code], text=True).split()
    assert sorted(installed) == ["hubscan=1", "torch=2.9+cpu", "torchvision=0.24+cpu"]

    (tmp_path / "checkout/hubscan/version.py").write_text('__version__ = "2"')
    failed = install("gate")
    assert (failed.code, failed.ran[-1], failed.outputs["verdict"]) == (2, "install", "error")
    assert "could not be installed" in failed.commands[0]
