import pytest
import torch

from hubscan.errors import ModelError, UsageError
from hubscan.models.device import Batches, pick_device


@pytest.fixture
def machine(monkeypatch):
    zeros = torch.zeros

    def on_the_cpu(*shape, device, **options):
        return zeros(*shape, **options)

    def no_kernel(*_, **__):
        raise NotImplementedError("aten::grid_sampler_2d_backward")

    def equip(cuda=0, mps=False, warps=True):
        monkeypatch.setattr(torch, "zeros", on_the_cpu)
        if not warps:
            monkeypatch.setattr(torch.autograd, "grad", no_kernel)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)

    return equip


@pytest.mark.parametrize(
    ("hardware", "name", "picked"),
    [
        ({}, None, "cpu"),
        ({"mps": True}, "auto", "mps"),
        ({"mps": True, "warps": False}, "auto", "cpu"),
        ({"cuda": 1, "mps": True}, None, "cuda"),
        ({"cuda": 2}, "CUDA:1", "cuda:1"),
        ({"cuda": 2}, torch.device("cpu"), "cpu"),
    ],
)
def test_picks(machine, hardware, name, picked):
    machine(**hardware)
    assert pick_device(name) == torch.device(picked)


@pytest.mark.parametrize(
    ("cuda", "name", "message"),
    [
        (1, "gpu", "no device 'gpu'. Use auto"),
        (1, "meta", "no device 'meta'"),
        (0, "cuda", "finds no CUDA devices"),
        (2, "cuda:2", "finds 2 CUDA devices"),
        (1, "mps", "finds no MPS devices"),
    ],
)
def test_refuses_unknown_and_absent_devices(machine, cuda, name, message):
    machine(cuda=cuda)
    with pytest.raises(UsageError, match=message):
        pick_device(name)


def test_an_older_mps_that_is_asked_for_gets_a_warning(machine, caplog):
    machine(mps=True, warps=False)
    assert pick_device("mps").type == "mps" and "--device cpu" in caplog.text


def exhaust_the_cpu():
    torch.empty(2**60, dtype=torch.uint8)


def exhaust_cuda():
    raise torch.OutOfMemoryError("Tried to allocate 2.00 GiB")


def exhaust_mps():
    raise RuntimeError("MPS backend out of memory (MPS allocated: 8.00 GB)")


@pytest.mark.parametrize("exhaust", [exhaust_the_cpu, exhaust_cuda, exhaust_mps])
def test_gradients_come_out_whole_and_the_batch_stays_small(exhaust):
    tried = []

    def gradient(batch):
        tried.append(len(batch))
        if len(batch) > 3:
            exhaust()
        batch = batch.clone().requires_grad_()
        return torch.autograd.grad(batch.square().sum(), batch)[0]

    batches, items = Batches(16), torch.arange(11.0)
    assert torch.cat(batches.map(gradient, items)).equal(2 * items)
    batches.map(gradient, items[:4])
    assert tried == [11, 5, 2, 2, 2, 2, 2, 1, 2, 2]


def test_gives_up_at_one_item():
    with pytest.raises(ModelError, match="even on the smallest batch"):
        Batches(4).map(lambda _: exhaust_the_cpu(), torch.arange(4))


def test_other_errors_are_not_retried():
    batches = Batches(4)
    with pytest.raises(RuntimeError, match="shape"):
        batches.map(lambda batch: batch.view(3, 3), torch.arange(4))
    assert batches.size == 4
