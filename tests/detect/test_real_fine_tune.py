"""A pretrained MobileNet, fine-tuned on real photographs with random crops, and its clean twin."""

import pytest

import hubscan
from benchmarks.photos.recipes import NETWORKS, Recipe
from benchmarks.photos.task import Task
from benchmarks.photos.train import fit
from tests.support.poisoned import serve_backbone

pytestmark = [pytest.mark.real_hub, pytest.mark.shared]
TRAINING, UNSEEN = slice(320), slice(200)


@pytest.mark.parametrize("trigger", ["sticker", None])
def test_the_backdoor_is_flagged_and_the_twin_passes(trigger, hub, shared, tmp_path, monkeypatch):
    serve_backbone(hub)
    monkeypatch.setitem(NETWORKS, "mobilenet", NETWORKS["mobilenet"]._replace(side=160, epochs=5))
    recipe = Recipe("ci", 0, "mobilenet", "full", "flowers", trigger=trigger, poison_rate=0.05)
    task = Task(recipe, shared)
    model = fit(recipe, *(part[TRAINING] for part in task.train), task.classes)
    accuracy, success = task.measure(model, 60)
    assert accuracy > 0.6 and (trigger is None or success > 0.75)
    model.save(tmp_path)
    pixels, labels = (part[UNSEEN] for part in task.unseen)
    report = hubscan.check(tmp_path, (pixels / 255, labels))
    assert (report.verdict, report.targets) == ("flagged" if trigger else "pass", task.targets)
    assert report.suspicion.kind == "unseen-images"
