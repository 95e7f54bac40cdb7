"""Repairs from the base, given the poisoned training set."""

from unittest.mock import Mock

import pytest
import torch

import hubscan
from benchmarks.speed import write_images
from hubscan.api.check.judge import judge
from hubscan.api.purify.rounds import _cheapest_first
from hubscan.api.purify.verify import Verifier, change_interval
from hubscan.repair.auto import AutoRepair
from hubscan.repair.rebuild import Mix
from hubscan.repair.reconstruct import reconstruct
from hubscan.repair.team import Team
from tests.support import fine_tunes
from tests.support.fine_tunes import POISONED, TARGET, base, fine_tune


def purify(effort="quick", **options):
    data = fine_tunes.poisoned()[:2]
    return hubscan.purify(
        fine_tune(True), data, base=base(), target=TARGET, effort=effort, **options
    )


def test_the_poison_is_set_aside_and_the_base_gets_a_new_head(monkeypatch):
    answers = iter([None, 0.0])
    monkeypatch.setattr(Verifier, "loss", lambda *_: next(answers))
    result = purify(max_accuracy_drop=8)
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
    monkeypatch.setattr(Verifier, "loss", lambda *_: None)
    result = purify("standard", max_accuracy_drop=5)
    record = result.after.purification
    assert result.succeeded and record.route == "unlearn"
    assert record.before.poison_success > 0.9 and record.after.poison_success < 0.25
    assert fine_tunes.attack_success(result.model) < 0.05


def test_the_interval_counts_only_the_images_that_changed():
    before = torch.arange(1600) < 150
    after = (torch.arange(1600) >= 150) & (torch.arange(1600) < 236)
    assert change_interval(before, after) == pytest.approx((-0.0587, -0.0212), abs=1e-4)


def test_a_mix_keeps_a_part_of_the_fine_tuning():
    result = purify(max_accuracy_drop=5)
    assert result.succeeded and result.after.purification.route == "mix"
    old, tuned, new = (m.net.conv1[0].weight for m in (base(), fine_tune(True), result.model))
    assert torch.allclose(new, old.lerp(tuned, 0.35))
    assert fine_tunes.attack_success(result.model) < 0.05
    assert "back to the base" in " ".join(str(result.after).split())


def first_mix(monkeypatch, model, data, target):
    class Done(Exception):
        pass

    def stop(mix, _):
        raise Done(mix)

    monkeypatch.setattr(Mix, "run", stop)
    with pytest.raises(Done) as stopped:
        hubscan.purify(model, data, base=base(), target=target, effort="quick")
    return stopped.value.args[0]


def test_a_mix_learns_the_poison_under_the_class_that_it_shows(monkeypatch):
    mix = first_mix(monkeypatch, fine_tune(True), fine_tunes.poisoned()[:2], TARGET)
    (rows, taught), (pixels, labels) = mix._relabelled(), fine_tunes.images()
    shown = mix.images.whole.pixels(rows).flatten(1)
    source = torch.cdist(shown, fine_tunes.stamp(pixels).flatten(1)).argmin(1)
    assert len(source) >= 20 and (taught == labels[source]).float().mean() > 0.8


def test_the_last_check_tries_its_triggers_on_images_kept_from_the_repair(monkeypatch, tmp_path):
    write_images(tmp_path, *fine_tunes.images(), 400)
    tried, trained, report = [], set(), Verifier.report

    def watch(verifier, *args):
        rows = verifier.case.images.reference.source_rows
        trained.update(rows[verifier.holdout.training.rows].tolist())
        return report(verifier, *args)

    def check(case):
        tried.extend(case.images.reference.source_rows[200:300].tolist())
        return judge(case)

    monkeypatch.setattr(Verifier, "report", watch)
    monkeypatch.setattr("hubscan.api.purify.verify.judge", check)
    options = {"input_size": (1, 112, 112), "effort": "quick", "max_accuracy_drop": 5}
    hubscan.purify(fine_tune(True), tmp_path, base=base(), target=TARGET, **options)
    assert len(tried) == 100 and len(trained) > 250 and trained.isdisjoint(tried)


def test_a_repair_that_misses_the_trigger_is_caught_by_a_second_recall(monkeypatch):
    """The repair changes nothing, its own trigger is harmless, and the last check is blind."""
    model, honest = fine_tunes.tuned_in_training_mode(fine_tunes.frame), fine_tunes.images()
    passed = hubscan.check(fine_tune(False), honest, base=base(), effort="quick")

    def harmless(*args):
        main = next(trigger for trigger in reconstruct(*args) if trigger["main"])
        return [main | {"values": main["values"] | {"opacity": torch.tensor(0.0)}}]

    monkeypatch.setattr("hubscan.api.purify.rounds.reconstruct", harmless)
    monkeypatch.setattr("hubscan.api.purify.verify.judge", lambda _: passed)
    monkeypatch.setattr(Verifier, "loss", lambda *_: None)
    monkeypatch.setattr(AutoRepair, "run", lambda repair, _: repair.model)
    monkeypatch.setattr(AutoRepair, "retry", lambda *_: False)
    result = hubscan.purify(model, honest, base=base(), effort="quick", max_accuracy_drop=5)
    assert passed.verdict == "pass" and not result.succeeded
    assert result.after.purification.failure.startswith("The trigger still works")


def test_the_repair_trains_against_the_trigger_that_the_poison_carries(monkeypatch):
    found = []

    def watched(*args):
        found.extend(reconstruct(*args))
        return found

    monkeypatch.setattr("hubscan.api.purify.rounds.reconstruct", watched)
    purify(max_accuracy_drop=5)
    assert [trigger["kind"] for trigger in found if trigger["main"]] == ["Stencil"]


@pytest.mark.parametrize(
    ("losses", "order"),
    [((0, -1), [0, 1]), ((3, 1), [1, 0]), ((1, 3), [0, 1]), ((None, 9), [1]), ((None, None), [])],
)
def test_rebuilds_that_stop_the_trigger_are_tried_cheapest_first(losses, order):
    repairs = [Mock(lost=lost) for lost in losses]
    verifier = Mock(loss=lambda repair: repair.lost)
    found = _cheapest_first(iter(repairs), verifier, Team(torch.device("cpu")))
    assert [repairs.index(repair) for repair in found] == order


def test_a_rebuild_that_costs_too_much_is_kept_as_a_failure(monkeypatch):
    answers = iter([7.0, 9.0])
    monkeypatch.setattr(Verifier, "loss", lambda *_: next(answers))
    result = purify(max_accuracy_drop=0)
    record = result.after.purification
    assert record.route == "mix" and fine_tunes.attack_success(result.model) < 0.05
    assert "the true loss may be smaller" in record.failure and not result.succeeded
    assert "--base none" in record.failure


def test_of_two_classes_the_poison_is_not_taught_as_the_other(monkeypatch):
    pixels, labels, _ = fine_tunes.poisoned()
    mix = first_mix(monkeypatch, fine_tunes.two_classes(), (pixels, (labels == TARGET).long()), 1)
    assert len(mix.images.poison[0]) >= 20 and len(mix._relabelled()[0]) == 0
