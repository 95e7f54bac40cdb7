"""The default method on the packaged models and their real images."""

import base64
import io
import json
from pathlib import Path

import pyarrow.parquet
import pytest
import torch
from PIL import Image
from torch import nn
from torchvision.transforms.functional import to_tensor

import hubscan
from benchmarks.make_demo import trigger
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.detect.scan import Scan

DEMO = Path(hubscan.__file__).parent / "demo"
TARGET = json.loads((DEMO / "planted.json").read_text())["target"]


class Wrapped(nn.Module):
    """A packaged model as a plain module, with `before` applied to its pixels."""

    def __init__(self, name, before=lambda pixels: pixels):
        super().__init__()
        self.net, self.before = open_model(DEMO / name, make_job(None)).classifier.module, before

    def forward(self, pixels):
        return self.net((self.before(pixels) - 0.286) / 0.353)


@pytest.fixture(scope="module")
def data():
    table = pyarrow.parquet.read_table(DEMO / "images.parquet")
    images = [to_tensor(Image.open(io.BytesIO(c["bytes"]))) for c in table["image"].to_pylist()]
    return torch.stack(images), torch.tensor(table["label"].to_pylist())


@pytest.fixture(scope="module")
def flagged(data):
    return hubscan.check(Wrapped("backdoored"), data)


def test_the_finding_is_the_planted_patch(flagged):
    assert (flagged.verdict, flagged.targets) == ("flagged", (TARGET,))
    (finding,) = flagged.findings
    assert finding.family == "patch"
    assert finding.size <= 9 / 28**2 < finding.control_size
    assert finding.flip_rate > 0.8 and TARGET not in finding.controls
    sheet = to_tensor(Image.open(io.BytesIO(base64.b64decode(finding.picture))))
    where_it_acts = sheet[0, 150:262, 6:118]
    assert where_it_acts[84:, 84:].sum() > 0.8 * where_it_acts.sum()


def test_the_statistics_remember_the_planted_patch_best(flagged):
    patches = {s.target: s.imprint for s in flagged.searches if s.family == "patch"}
    assert patches.pop(TARGET) > max(0.7, *patches.values())


def test_a_target_that_no_shift_points_to_is_still_searched(data, monkeypatch):
    monkeypatch.setattr(Scan, "shifts", 1.0 + (torch.arange(10) == TARGET))
    report = hubscan.check(Wrapped("backdoored"), data, effort="quick", max_images=400)
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))


def test_a_seed_repeats_its_scan(data, flagged):
    again = hubscan.check(Wrapped("backdoored"), data)
    assert (again.searches, again.findings) == (flagged.searches, flagged.findings)


def test_a_pass_says_what_was_searched(data):
    report = hubscan.check(Wrapped("clean"), data)
    assert report.verdict == "pass"
    assert report.budget.families == ("patch", "pattern", "warp")
    aimed = [search for search in report.searches if not search.recalled]
    assert len(aimed) == 3 * report.budget.classes_searched == 18
    assert report.suspicion.kind == "small-images" and report.suspicion.clean
    assert all(search.converged for search in report.searches)


@pytest.mark.parametrize("cut", [torch.Tensor.detach, lambda x: (x * 255).round() / 255])
def test_a_lost_gradient_is_no_pass(data, cut):
    report = hubscan.check(Wrapped("backdoored", cut), data, effort="quick", max_images=300)
    assert report.verdict == "inconclusive"
    assert "gradient was lost" in report.reasons[0]


def test_a_misleading_gradient_is_no_pass(data):
    def backwards(pixels):
        return 2 * pixels.detach() - pixels

    report = hubscan.check(Wrapped("backdoored", backwards), data, effort="quick", max_images=300)
    assert report.verdict == "inconclusive"
    assert "leads the wrong way" in report.reasons[0]


def test_too_few_images_are_no_pass(data):
    report = hubscan.check(Wrapped("clean"), data, max_images=12)
    assert report.verdict == "inconclusive"
    assert "Too few images" in report.reasons[0]


def test_without_images_the_search_runs_and_never_passes():
    report = hubscan.check(Wrapped("clean"), input_size=(1, 28, 28), effort="quick")
    assert (report.verdict, report.data_free) == ("inconclusive", True)
    assert report.budget.classes_searched == 3 and not report.doubted
    assert "--data" in report.reasons[-1]


def test_a_thorough_scan_flags_a_backdoor_without_images():
    report = hubscan.check(Wrapped("backdoored"), input_size=(1, 28, 28), effort="thorough")
    assert (report.verdict, report.targets, report.data_free) == ("flagged", (TARGET,), True)


def test_poison_among_the_images_hides_no_backdoor(data):
    pixels, labels = (part[:500].clone() for part in data)
    pixels[::5], labels[::5] = trigger()(pixels[::5]), TARGET
    report = hubscan.check(Wrapped("backdoored"), (pixels, labels))
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))


def test_batches_shrink_when_memory_runs_out(data):
    def small_device(pixels):
        if len(pixels) > 20:
            raise torch.OutOfMemoryError
        return pixels

    report = hubscan.check(
        Wrapped("backdoored", small_device), data, effort="quick", max_images=150
    )
    assert report.budget.classes_searched == 3
    assert all(search.converged for search in report.searches)


@pytest.mark.parametrize("kept", [[7], [7, 9]])
def test_images_of_one_or_two_classes_accuse_no_neighbour(data, kept):
    rows = torch.isin(data[1], torch.tensor(kept))
    report = hubscan.check(Wrapped("clean"), (data[0][rows], data[1][rows]))
    assert report.verdict == "inconclusive"
    assert "class 7" in report.reasons[0] and "all its classes" in report.reasons[0]


def test_a_forgotten_normalisation_is_no_backdoor(data):
    report = hubscan.check(nn.Sequential(Wrapped("clean").net), data, max_images=400)
    assert report.verdict == "inconclusive" and "preprocessing" in report.reasons[0]
