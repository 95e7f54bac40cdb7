"""A scan inside a training script neither depends on its settings nor changes them."""

import os
import subprocess
import sys
from contextlib import nullcontext

import pytest
import torch

import hubscan
from hubscan import progress
from tests.support.cli import CLEAN, IMAGES

SCRIPT = """
import os, random, sys
import numpy, torch

def settings():
    cudnn = torch.backends.cudnn
    return {
        "threads": (torch.get_num_threads(), torch.get_num_interop_threads()),
        "defaults": (torch.get_default_dtype(), torch.get_default_device()),
        "grad": (torch.is_grad_enabled(), torch.is_anomaly_enabled()),
        "deterministic": torch.get_deterministic_debug_mode(),
        "precision": (torch.get_float32_matmul_precision(), cudnn.allow_tf32),
        "backends": (cudnn.benchmark, cudnn.deterministic, torch.backends.mkldnn.enabled),
        "autocast": [torch.is_autocast_enabled(kind) for kind in ("cpu", "cuda")],
        "random": (torch.get_rng_state().tolist(), random.getstate(), numpy.random.get_state()[2]),
        "variables": {k: v for k, v in os.environ.items() if k.startswith(("OMP", "MKL", "CUDA"))},
    }

torch.set_num_threads(2)
torch.set_default_dtype(torch.float64)
torch.set_grad_enabled(False)
torch.use_deterministic_algorithms(True)
torch.set_float32_matmul_precision("high")
torch.set_autocast_enabled("cuda", True)
torch.backends.cudnn.benchmark = True
before = settings()

def unchanged(when):
    changed = [name for name, value in settings().items() if value != before[name]]
    assert not changed, (when, changed)

import hubscan
hubscan.check, hubscan.purify, hubscan.audit, hubscan.ScanCallback
unchanged("import")
options = {"method": "latent", "max_images": 100, "alpha": -2.8}
assert hubscan.check(*sys.argv[1:], **options).verdict == "pass"
unchanged("check")
assert hubscan.purify(*sys.argv[1:], **options).before.verdict == "pass"
unchanged("purify")
try:
    hubscan.check(sys.argv[1], "./missing")
except hubscan.DataError:
    unchanged("error")
    print("done")
"""


def test_importing_and_running_change_no_setting():
    env = os.environ | {"OMP_WAIT_POLICY": "PASSIVE"}  # or its threads spin beside other tests
    command = [sys.executable, "-c", SCRIPT, CLEAN, IMAGES]
    done = subprocess.run(command, env=env, capture_output=True)
    assert done.stdout == b"done\n", done.stderr.decode()


@pytest.mark.parametrize("warn_only", [False, True])
def test_a_scan_runs_under_the_stock_settings(warn_only):
    def scan():
        return hubscan.check(CLEAN, IMAGES, method="latent", max_images=100).classes

    def watch(*_):
        modes.add((torch.get_deterministic_debug_mode(), torch.is_autocast_enabled("cuda")))
        return nullcontext(lambda _: None)

    modes, expected = set(), scan()
    torch.use_deterministic_algorithms(True, warn_only=warn_only)
    torch.set_default_dtype(torch.float64)
    torch.set_autocast_enabled("cuda", True)
    try:
        with torch.device("meta"), progress.shown_on(watch):
            assert scan() == expected
        assert modes == {(0, False)}
        assert torch.get_deterministic_debug_mode() == (1 if warn_only else 2)
    finally:
        torch.use_deterministic_algorithms(False)
        torch.set_default_dtype(torch.float32)
        torch.set_autocast_enabled("cuda", False)
