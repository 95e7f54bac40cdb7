"""Keeps every test on this machine. The switches must be set before the Hub client is imported."""

import atexit
import os
import shutil
import socket
import tempfile
from pathlib import Path

import pytest

with socket.socket() as probe:
    probe.bind(("127.0.0.1", 0))
    HUB_PORT = probe.getsockname()[1]

HF_HOME = tempfile.mkdtemp(prefix="hubscan-tests-")
atexit.register(shutil.rmtree, HF_HOME, ignore_errors=True)
os.environ.update(
    HF_ENDPOINT=f"http://127.0.0.1:{HUB_PORT}",
    HF_HOME=HF_HOME,
    HF_HUB_OFFLINE="0",
    HF_HUB_DISABLE_XET="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_UPDATE_DOWNLOAD_COUNTS="0",
    DISABLE_SAFETENSORS_CONVERSION="1",
    OMP_NUM_THREADS="1",
)
os.environ.pop("HF_TOKEN", None)


@pytest.fixture(scope="session")
def shared():
    """The folder of public checkpoints and real images."""
    folder = Path(os.environ.get("HUBSCAN_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "checkpoints").is_dir():
        pytest.skip(f"no public checkpoints in {folder}; set HUBSCAN_SHARED")
    return folder
