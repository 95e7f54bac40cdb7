"""What happens on a GPU that is too small, with torch's errors raised on the CPU."""

import pytest
import torch

from hubscan.api.audit.find import Model
from hubscan.api.audit.scan import Order, scan
from hubscan.errors import memory_advice
from hubscan.models.classifier import Classifier
from tests.support.cli import CLEAN, FAST, IMAGES, one_error, run


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("Tried to allocate 2.00 GiB"),
        RuntimeError("MPS backend out of memory (MPS allocated: 9.00 GB)"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate(handle)"),
    ],
)
def test_a_model_too_large_for_the_gpu_is_sent_to_the_cpu(monkeypatch, error):
    def full(*_):
        raise error

    monkeypatch.setattr(Classifier, "to", full)
    assert "--device cpu" in one_error(run("check", CLEAN, "--data", IMAGES, *FAST))
    assert "--device cpu" in scan(Model("clean", folder=CLEAN), Order(str(IMAGES), {}))


def test_torchs_own_error_for_the_main_memory_is_known():
    with pytest.raises(RuntimeError) as raised:
        torch.empty(2**60, dtype=torch.uint8)
    assert memory_advice(raised.value).startswith("Memory ran out")
    assert memory_advice(RuntimeError("shapes differ")) is None


def test_a_ray_worker_gives_its_gpu_memory_back_after_each_scan():
    pytest.importorskip("ray")
    from hubscan.api.audit.driver import remote_scan

    assert [remote_scan(gpu, "http://127.0.0.1")._max_calls for gpu in (True, False)] == [1, 0]
