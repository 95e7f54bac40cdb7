"""What a model's own features add to the scorer."""

import pytest
import torch

from hubscan.detect.poison import Group, Poison, completed
from hubscan.detect.poison.in_model import Carriers
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET


@pytest.fixture(scope="module")
def seen():
    pixels, labels, rows = fine_tunes.poisoned()
    with torch.no_grad():
        return fine_tunes.classifier(fine_tunes.fine_tune(True)).forward(pixels)[0], labels, rows


def found(labels, rows, kind="poison"):
    scores = torch.zeros(len(labels)).index_fill(0, rows, 1)
    return Poison(scores, (Group(TARGET, rows, 1, kind),), torch.zeros(5), rows[:0], labels, ())


def test_half_of_a_group_leads_to_the_rest(seen):
    features, labels, rows = seen
    poison = completed(found(labels, rows[::2]), labels, features.__getitem__)
    marked = set(poison.suspects.tolist())
    assert len(marked ^ set(rows.tolist())) <= 3
    assert marked == set((poison.scores > 0.5).nonzero()[:, 0].tolist())


def test_the_model_is_not_run_without_poison(seen):
    _, labels, rows = seen
    (group,) = completed(found(labels, rows, "shortcut"), labels, pytest.fail).groups
    assert group.rows.equal(rows)


def test_a_trigger_leads_to_its_carriers_and_to_no_honest_image(seen):
    features, labels, rows = seen
    is_poison = torch.isin(torch.arange(len(labels)), rows)
    assert (Carriers(features).of(labels == TARGET, features[rows[:8]]) != is_poison).sum() <= 3
    honest = features[~is_poison], labels[~is_poison] == TARGET
    assert not Carriers(honest[0]).of(honest[1], features[rows[:8]]).any()
