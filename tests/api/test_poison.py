"""Every command finds the same poison, though the model crops its images."""

import pytest
import torch

import hubscan
from benchmarks.photos.task import read_set
from hubscan.api.base_choice import open_base
from hubscan.api.case import Case
from hubscan.api.check.training import training_set
from hubscan.api.images import open_images
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.detect.poison.readings import Reader
from tests.support import tiny_models as tiny
from tests.support.poisoned import serve_backbone

pytestmark = [pytest.mark.real_hub, pytest.mark.shared]
TARGET = 2


def searched(model, data):
    job = make_job(data, base="none")
    subject = open_model(model, job)
    case = Case(subject, open_images(subject, job), open_base(subject, job), job)
    return training_set(case)[0]


def test_poison_outside_the_crop_is_found_by_all_and_read_once(hub, shared, monkeypatch):
    serve_backbone(hub)
    pixels, labels = (part[:200].clone() for part in read_set("flowers", shared))
    rows = (labels != TARGET).nonzero()[:16, 0]
    pixels[rows, :, :32, :32] = 255 * (torch.arange(32) // 4 % 2).byte()
    labels[rows], data = TARGET, (pixels, labels)
    model = tiny.timm_model("resnet10t", size=112, num_classes=5)
    model.pretrained_cfg["crop_pct"] = 0.5

    alone = {image.row for image in hubscan.check_data(data).suspects}
    traced = {image.row for image in hubscan.trace(model, data, base="none").suspects}
    training = searched(model, data)
    checked = set(training.images.source_rows[training.poison.suspects].tolist())
    assert len(alone ^ set(rows.tolist())) <= 1 and alone <= traced == checked

    monkeypatch.setattr(Reader, "__call__", pytest.fail)
    assert searched(model, data).poison.scores.equal(training.poison.scores)
