"""Keeps every test on this machine. The switches must be set before the Hub client is imported."""

import atexit
import json
import os
import shutil
import socket
import tempfile
from pathlib import Path

import pytest

# Held but never listened on, so that no other process, such as an xdist worker, is given the port.
# The loopback Hub binds it a second time; without that Hub, connections are refused.
RESERVATION = socket.socket()
RESERVATION.bind(("127.0.0.1", 0))
RESERVATION.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
if hasattr(socket, "SO_REUSEPORT"):
    RESERVATION.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
atexit.register(RESERVATION.close)
HUB_PORT = RESERVATION.getsockname()[1]

# For the tests marked real_hub. An xdist worker inherits it from the process that saw it first.
OWN_HUB = {"HF_ENDPOINT": "https://huggingface.co", "HF_HUB_OFFLINE": "0"}
os.environ.setdefault(
    "HUBSCAN_OWN_HUB", json.dumps({name: os.environ.get(name, v) for name, v in OWN_HUB.items()})
)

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
    NO_PROXY="127.0.0.1",
    no_proxy="127.0.0.1",
)
# Each of these would bring in the developer's own token or cache, or switch the Hub off.
for name in (
    "HF_TOKEN",
    "HF_TOKEN_PATH",
    "HUGGING_FACE_HUB_TOKEN",
    "HF_HUB_CACHE",
    "HUGGINGFACE_HUB_CACHE",
    "HF_DATASETS_CACHE",
    "HF_DATASETS_OFFLINE",
    "TRANSFORMERS_OFFLINE",
):
    os.environ.pop(name, None)


@pytest.fixture(autouse=True)
def _same_random_numbers():
    """torch seeds itself at random, and layers draw from it as they are built."""
    import torch

    torch.manual_seed(0)


@pytest.fixture
def hub():
    """An empty Hub at HF_ENDPOINT; tests/support/hub.py shows how to use it."""
    from tests.support.hub import running_hub

    with running_hub() as server:
        yield server


@pytest.fixture(scope="session")
def shared():
    """The folder of public checkpoints and real images."""
    folder = Path(os.environ.get("HUBSCAN_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "checkpoints").is_dir():
        pytest.skip(f"no public checkpoints in {folder}; set HUBSCAN_SHARED")
    return folder
