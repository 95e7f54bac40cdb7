"""Installs the action's own checkout, with CPU torch, apart from the job's other packages."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from hubscan.action.runner import given
from hubscan.errors import HubscanError

STAMP = "hubscan-key"


def venv() -> Path:
    """The same path in every run: a virtual environment cannot be moved."""
    return Path(os.environ["RUNNER_TEMP"], "hubscan-venv")


def interpreter() -> Path:
    return venv() / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def cache_key() -> str:
    """Changes with anything that would make a cached environment wrong."""
    parts = (sys.executable, sys.version, platform.libc_ver(), venv(), given("torch-index-url"))
    digest = hashlib.sha256(repr(parts).encode())
    for file in [_checkout() / "pyproject.toml", *sorted(_checkout().glob("hubscan/**/*.py"))]:
        digest.update(file.read_bytes())
    return f"hubscan-{sys.platform}-{platform.machine()}-{digest.hexdigest()[:32]}"


def install() -> None:
    """Keeps an environment that the cache, or an earlier use in the job, has left complete."""
    stamp, key = venv() / STAMP, cache_key()
    if stamp.is_file() and stamp.read_text() == key and interpreter().exists():
        print("hubscan is installed already.")
        return
    shutil.rmtree(venv(), ignore_errors=True)
    _run("venv", "--without-pip", str(venv()))
    pip = ("pip", "--python", str(interpreter()), "install", "--disable-pip-version-check")
    if index := given("torch-index-url"):
        _run(*pip, f"--index-url={index}", *_torch_requirements())
    _run(*pip, str(_checkout()))
    stamp.write_text(key)


def _checkout() -> Path:
    return Path(os.environ["GITHUB_ACTION_PATH"]).resolve().parents[1]


def _torch_requirements() -> list[str]:
    """With hubscan's own ranges, or pip could later swap the CPU build for a CUDA one."""
    project = tomllib.loads((_checkout() / "pyproject.toml").read_text("utf-8"))["project"]
    return [line for line in project["dependencies"] if re.match(r"torch(vision)?\b(?!-)", line)]


def _run(module: str, *arguments: str) -> None:
    """Neither the workspace's modules nor those on the job's PYTHONPATH may be seen."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if subprocess.run([sys.executable, "-I", "-m", module, *arguments], env=environment).returncode:
        raise HubscanError(f"hubscan could not be installed: {module} failed. See the log above.")
