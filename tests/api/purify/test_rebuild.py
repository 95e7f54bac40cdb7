"""Repairs from the base, given the poisoned training set."""

import pytest
import torch

import hubscan
from hubscan.api.purify.verify import Verifier, change_interval
from tests.support import fine_tunes
from tests.support.fine_tunes import POISONED, TARGET, base, fine_tune


def purify(**options):
    data = fine_tunes.poisoned()[:2]
    return hubscan.purify(
        fine_tune(True), data, base=base(), target=TARGET, effort="quick", **options
    )


def test_the_poison_is_set_aside_and_the_base_gets_a_new_head():
    result = purify(max_accuracy_drop=5)
    record = result.after.purification
    assert result.succeeded and record.route == "head"
    assert record.set_aside == pytest.approx(POISONED, abs=2)
    assert record.before.poison_success > 0.9 and record.after.poison_success < 0.1
    assert fine_tunes.attack_success(result.model) < 0.05
    assert torch.equal(result.model.net.conv1[0].weight, base().net.conv1[0].weight)
    low, high = record.accuracy_change
    assert low < record.after.accuracy - record.before.accuracy < high
    assert "base with a new head" in " ".join(str(result.after).split())
    assert any("measured on mirrored crops" in note for note in result.after.notes)
    assert hubscan.Report.from_dict(result.after.to_dict()) == result.after


def test_where_a_head_is_not_enough_the_original_unlearns_the_trigger(monkeypatch):
    monkeypatch.setattr(Verifier, "promising", lambda *_: False)
    result = purify(max_accuracy_drop=5)
    record = result.after.purification
    assert result.succeeded and record.route == "unlearn"
    assert record.before.poison_success > 0.9 and record.after.poison_success < 0.25
    assert fine_tunes.attack_success(result.model) < 0.05


def test_the_interval_counts_only_the_images_that_changed():
    before = torch.arange(1600) < 150
    after = (torch.arange(1600) >= 150) & (torch.arange(1600) < 236)
    assert change_interval(before, after) == pytest.approx((-0.0587, -0.0212), abs=1e-4)
