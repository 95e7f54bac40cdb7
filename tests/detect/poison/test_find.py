"""The scorer on real photographs, read with EfficientNet-Lite0, and on sets too odd to judge."""

import pytest
import torch

from benchmarks.lite import pretrained
from benchmarks.photos.triggers import KINDS
from benchmarks.zoo.images import read_parquet, read_photos
from hubscan.detect.poison import judge, search
from hubscan.detect.poison.find import _suspects
from hubscan.detect.poison.measure import Measured
from hubscan.detect.poison.readings import Reader
from hubscan.models.load import wrap
from tests.support.cli import CLEAN, FEW, POISONED, POISONED_ROWS
from tests.support.stock import timm_folder

IMAGES, MARKED, TARGET = 400, 150, 1


@pytest.fixture(scope="module")
def flowers(shared):
    """The labels, and a function from rows to the readings in which those carry a mark."""
    pixels, labels = (part[:IMAGES] for part in read_photos(shared / "data/flowers.parquet", 128))
    reader = Reader(wrap(pretrained(), input_size=128))
    clean = reader(pixels / 255)
    marked = reader(KINDS["watermark"](0)(pixels[:MARKED] / 255, None))

    def readings(rows):
        return [a.index_copy(0, rows, b[rows]) for a, b in zip(clean, marked, strict=True)]

    return labels, readings


def rows_of(mask):
    return mask[:MARKED].nonzero()[:, 0]


def differing(found, planted):
    return len(set(found.tolist()) ^ set(planted.tolist()))


@pytest.mark.parametrize("count", [8, 80])
def test_rare_and_heavy_poison_is_found(flowers, count):
    labels, readings = flowers
    rows = rows_of(labels != TARGET)[:count]
    found = judge(readings(rows), labels.index_fill(0, rows, TARGET))
    assert {group.target for group in found.groups if group.kind == "poison"} == {TARGET}
    assert differing(found.suspects, rows) <= 1 + count // 20
    assert differing((found.scores > 0.5).nonzero()[:, 0], found.suspects) == 0
    assert (found.looks_like[rows] == labels[rows]).float().mean() > 0.5


def test_a_trigger_that_sends_each_class_to_the_next_is_found(flowers):
    labels, readings = flowers
    rows = torch.arange(30)
    found = judge(readings(rows), labels.index_copy(0, rows, (labels[rows] + 1) % 5))
    assert differing(found.suspects, rows) <= 6


def test_wrong_labels_are_listed_and_are_no_poison(flowers):
    labels, readings = flowers
    rows = rows_of(labels != TARGET)[:30]
    found = judge(readings(rows[:0]), labels.index_fill(0, rows, TARGET))
    assert not len(found.suspects) and torch.isin(rows, found.wrong_labels).sum() >= 15


def test_a_mark_on_true_labels_is_a_shortcut_only_if_one_class_has_it(flowers):
    labels, readings = flowers
    found = judge(readings(rows := rows_of(labels == TARGET)), labels)
    assert [(group.target, group.kind) for group in found.groups] == [(TARGET, "shortcut")]
    assert differing(found.groups[0].rows, rows) <= 2 and not len(found.suspects)
    assert not judge(readings(torch.arange(60)), labels).groups


@pytest.fixture(scope="module")
def fashion():
    pixels, labels = read_parquet(POISONED)
    return Reader(wrap(timm_folder(CLEAN)))(pixels), labels


def test_rare_classes_gaps_and_unknown_labels_do_not_disturb_the_others(fashion):
    readings, labels = fashion[0], 3 * fashion[1]
    honest = [row for row in range(len(labels)) if row not in POISONED_ROWS]
    labels[honest[:5]], labels[honest[5]], labels[honest[6:9]] = -1, 40, 41
    found = judge(readings, labels)
    assert found.unjudged == (40, 41) and not found.scores[honest[:9]].any()
    assert differing(found.suspects, torch.tensor(POISONED_ROWS)) <= FEW
    assert (found.evidence > 0).nonzero()[:, 0].tolist() == [9]


def test_a_class_with_more_images_than_voters_is_judged_whole(fashion, monkeypatch):
    monkeypatch.setattr(search, "MOST_VOTERS", 64)
    assert fashion[1].bincount().max() > 64
    assert differing(judge(*fashion).suspects, torch.tensor(POISONED_ROWS)) <= FEW


def test_equal_images_are_not_judged(fashion):
    found = judge([part[:1].repeat(100, 1) for part in fashion[0]], torch.arange(100) % 2)
    assert found.unjudged == (0, 1) and not found.groups


def test_of_two_halves_of_a_class_the_poison_is_that_which_shows_other_classes():
    labels, rows = torch.arange(400) // 200, torch.arange(200)
    shared = {"variety": 0, "foreign": 0, "alike": 0, "members": 3.7, "share": 0.5, "depletion": 0}
    honest, poison = (
        Measured(0, half, half, shared | {"way": way, "distance": distance, "apart": 3})
        for half, way, distance in ((rows[:100], 0.5, 0.9), (rows[100:], 1.0, 0.0))
    )
    assert honest.poison > poison.poison > 0
    assert _suspects([honest, poison], labels)[0].equal(poison.rows)
