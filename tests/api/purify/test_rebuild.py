"""Repairs from the base, given the poisoned training set."""

import functools
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock, patch

import pytest
import torch

import hubscan
from benchmarks.speed import write_images
from hubscan.api.check.judge import judge
from hubscan.api.purify import resume
from hubscan.api.purify.rounds import _candidates, _survey
from hubscan.api.purify.verify import Comparison, Verifier, change_interval
from hubscan.detect.evidence import Search
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Aim
from hubscan.repair.auto import AutoRepair
from hubscan.repair.holdout import Chance
from hubscan.repair.plan import Plan
from hubscan.repair.rebuild import AGAINST, Mix
from hubscan.repair.reconstruct import reconstruct
from hubscan.report.records import Stage
from tests.support import fine_tunes
from tests.support.fine_tunes import POISONED, TARGET, base, fine_tune


def once(function):
    found = []

    def remembering(*args):
        if not found:
            found.append(function(*args))
        return found[0]

    return remembering


FIRST_CHECK, SURVEY = once(judge), once(_survey)


def purify(effort="quick", **options):
    """What comes before the repair is the same each time."""
    with (
        patch("hubscan.api.purify.pipeline.judge", FIRST_CHECK),
        patch("hubscan.api.purify.rounds._survey", SURVEY),
    ):
        data, known = fine_tunes.poisoned()[:2], {"base": base(), "target": TARGET}
        return hubscan.purify(fine_tune(True), data, effort=effort, **known, **options)


def check_nothing(monkeypatch):
    """The last check passes whatever it is given."""
    monkeypatch.setattr("hubscan.api.purify.verify.judge", lambda _: passed())


@functools.cache
def passed():
    report = hubscan.check(fine_tune(False), fine_tunes.images(), base=base(), effort="quick")
    assert report.verdict == "pass"
    return report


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
    assert not any("cross-validated" in note for note in result.after.notes)
    assert hubscan.Report.from_dict(result.after.to_dict()) == result.after


def test_where_rebuilds_cost_too_much_the_original_unlearns_the_trigger(monkeypatch):
    costs, loss = {"mix": 20.0, "head": None}, Verifier.loss
    monkeypatch.setattr(
        Verifier, "loss", lambda own, r: costs[r.route] if r.route in costs else loss(own, r)
    )
    result = purify("standard", max_accuracy_drop=5)
    record = result.after.purification
    assert result.succeeded and record.route == "unlearn"
    assert record.before.poison_success > 0.9 and record.after.poison_success < 0.25
    assert not any("reconstructed triggers only" in note for note in result.after.notes)
    assert fine_tunes.attack_success(result.model) < 0.05


def test_the_interval_counts_only_the_images_that_changed():
    before = torch.arange(1600) < 150
    after = (torch.arange(1600) >= 150) & (torch.arange(1600) < 236)
    assert change_interval(before, after) == pytest.approx((-0.0587, -0.0212), abs=1e-4)


@pytest.mark.parametrize(("images", "changed", "cost"), [(50, 5, 7.5), (50, 0, 0), (500, 50, 0)])
def test_a_loss_that_the_images_cannot_tell_counts_as_large(monkeypatch, images, changed, cost):
    """The repair wins as many images as it loses."""
    old = torch.arange(images) >= changed
    stage = Stage("pass", 1 - changed / images, None, ())
    monkeypatch.setattr(Verifier, "_original", (stage, old))
    monkeypatch.setattr(Verifier, "_stage", lambda *_: stage)
    verifier = Verifier(None, Plan(), None, Mock(chance=Chance(), hits=lambda _: old.flip(0)), [])
    repair = Mock(route="mix", training_hits=old.new_empty(2, 0))
    assert verifier.loss(repair) == pytest.approx(cost, abs=0.1)


@pytest.mark.parametrize("labelled", [0.75, 0])
def test_with_clean_images_a_rebuild_is_measured_on_all_of_them(monkeypatch, labelled):
    pixels, labels = (part[:200] for part in fine_tunes.images())
    known = torch.arange(200) < 200 * labelled
    check_nothing(monkeypatch)
    monkeypatch.setattr("hubscan.api.purify.pipeline.judge", lambda _: passed())
    data, options = (pixels, labels.where(known, -1)), {"effort": "quick", "max_accuracy_drop": 8}
    result = hubscan.purify(fine_tune(True), data, base=base(), target=TARGET, **options)
    record = result.after.purification
    with torch.no_grad():
        old, new = (model(pixels).argmax(1) for model in (fine_tune(True), result.model))
    expected, counted = (labels, known) if labelled else (old, ~known)
    assert record.route in ("mix", "head") and record.held_back_images == counted.sum()
    before, after = ((own == expected)[counted].double().mean().item() for own in (old, new))
    assert record.before.accuracy == pytest.approx(before)
    assert after - 0.08 < record.after.accuracy <= after + 0.01
    assert any("cross-validated" in note for note in result.after.notes)


def test_a_mix_keeps_a_part_of_the_fine_tuning(monkeypatch):
    loss = Verifier.loss
    monkeypatch.setattr(Verifier, "loss", lambda own, r: loss(own, r) if r.route == "mix" else None)
    result = purify(max_accuracy_drop=5)
    assert result.succeeded and result.after.purification.route == "mix"
    old, tuned, new = (m.net.conv1[0].weight for m in (base(), fine_tune(True), result.model))
    assert torch.allclose(new, old.lerp(tuned, 0.35))
    assert fine_tunes.attack_success(result.model) < 0.05
    assert "back to the base" in " ".join(str(result.after).split())


def first_mix(monkeypatch, start):
    class Done(Exception):
        pass

    def stop(mix, _):
        raise Done(mix)

    monkeypatch.setattr(Mix, "run", stop)
    with pytest.raises(Done) as stopped:
        start()
    return stopped.value.args[0]


def test_a_mix_learns_the_poison_under_the_class_that_it_shows(monkeypatch):
    mix = first_mix(monkeypatch, purify)
    (rows, taught), (pixels, labels) = mix._relabelled(), fine_tunes.images()
    shown = mix.images.whole.pixels(rows).flatten(1)
    source = torch.cdist(shown, fine_tunes.stamp(pixels).flatten(1)).argmin(1)
    assert len(source) >= 20 and (taught == labels[source]).float().mean() > 0.8


def test_a_stamp_counts_against_its_target_and_leaves_clean_images_alone(monkeypatch):
    run, (pixels, labels) = Mix.run, fine_tunes.images()

    def scores():
        model = run(first_mix(monkeypatch, purify), None)
        with torch.no_grad():
            stamped = model.logits(fine_tunes.stamp(pixels[labels != TARGET]))
            return stamped.log_softmax(1)[:, TARGET].mean(), model.logits(pixels).argmax(1)

    odds, answers = scores()
    monkeypatch.setattr("hubscan.repair.rebuild.AGAINST", 0.0)
    plain_odds, plain_answers = scores()
    assert odds < plain_odds - 0.5
    assert (answers == plain_answers).float().mean() > 0.97


def test_a_stamp_counts_for_more_where_it_still_gains(monkeypatch):
    mix = first_mix(monkeypatch, purify)
    runner, wanted = Runner(mix.model, mix.images.whole.shape), mix._wanted(mix.rows)
    plain, inside = mix._features(runner, mix.rows), mix.images.answers[mix.rows] == TARGET
    typical = mix.images.whole.pixels(mix.rows[inside][:1])

    def taken(apply):
        mix.stamps = [SimpleNamespace(apply=apply, aim=Aim((TARGET,)))]
        scores = torch.cat([own for _, own in mix._stamped(runner, plain, wanted)])
        return (wanted[: len(scores)] - scores)[~inside[: len(scores)], TARGET].median().item()

    assert taken(lambda pixels: pixels) == pytest.approx(AGAINST, abs=0.01)
    assert taken(lambda pixels: typical.expand_as(pixels)) == pytest.approx(2 * AGAINST, abs=0.01)


def test_a_clean_model_shows_what_chance_explains(monkeypatch):
    flipped, obeyed = first_mix(monkeypatch, purify).images.chance
    assert flipped < 0.25 and obeyed < 0.25


def test_the_last_check_tries_its_triggers_on_images_kept_from_the_repair(monkeypatch, tmp_path):
    write_images(tmp_path, *fine_tunes.images(), 400)
    tried, trained, report = [], set(), Verifier.report

    def watch(verifier, *args):
        rows = verifier.case.images.reference.source_rows
        trained.update(rows[verifier.holdout.training.rows].tolist())
        return report(verifier, *args)

    def check(case):
        tried.extend(case.images.reference.source_rows[200:300].tolist())
        return passed()

    monkeypatch.setattr(Verifier, "report", watch)
    monkeypatch.setattr("hubscan.api.purify.verify.judge", check)
    monkeypatch.setattr("hubscan.api.purify.pipeline.judge", lambda _: passed())
    options = {"input_size": (1, 112, 112), "effort": "quick", "max_accuracy_drop": 5}
    hubscan.purify(fine_tune(True), tmp_path, base=base(), target=TARGET, **options)
    assert len(tried) == 100 and len(trained) > 250 and trained.isdisjoint(tried)


def test_a_repair_that_misses_the_trigger_is_caught_by_a_second_recall(monkeypatch):
    """The repair changes nothing, its own trigger is harmless, and the last check is blind."""
    model, honest = fine_tunes.tuned_in_training_mode(fine_tunes.frame), fine_tunes.images()

    def harmless(*args):
        main = next(trigger for trigger in reconstruct(*args) if trigger["main"])
        return [main | {"values": main["values"] | {"opacity": torch.tensor(0.0)}}]

    monkeypatch.setattr("hubscan.api.purify.rounds.reconstruct", harmless)
    check_nothing(monkeypatch)
    monkeypatch.setattr(Verifier, "loss", lambda *_: None)
    monkeypatch.setattr(AutoRepair, "run", lambda repair, _: repair.model)
    monkeypatch.setattr(AutoRepair, "retry", lambda *_: False)
    result = hubscan.purify(model, honest, base=base(), effort="quick", max_accuracy_drop=5)
    assert not result.succeeded
    assert result.after.purification.failure.startswith("The trigger still works")
    assert any("reconstructed triggers only" in note for note in result.after.notes)


def test_the_repair_trains_against_the_trigger_that_the_poison_carries(monkeypatch):
    first_mix(monkeypatch, purify)
    assert [trigger["kind"] for trigger in SURVEY()[1] if trigger["main"]] == ["Stencil"]


@pytest.mark.parametrize(
    ("losses", "order"),
    [
        ((0, -1), [0, 1]),
        ((2, 1), [0, 1]),
        ((None, None), []),
        ((1, 3, 0), [0, 2, 1]),
        ((4, 7, 5), [0, 2, 1]),
        ((7, 4, 2), [2, 0, 1]),
        ((4, 5, 6), [0, 1]),
        ((None, 9, None), [1]),
    ],
)
def test_rebuilds_keep_their_order_and_a_cheaper_unlearning_precedes_a_costly_one(losses, order):
    """A third loss is that of unlearning. Where there is none, it must not be asked for."""
    assert list(_candidates((0, 1), 2, losses.__getitem__, allowed=2)) == order


@pytest.mark.parametrize(("poisoned", "route"), [(True, "unlearn"), (False, "mix")])
def test_unlearning_rivals_a_rebuild_only_where_poison_tests_it(monkeypatch, poisoned, route):
    losses = iter([7.0, 0.0])
    check_nothing(monkeypatch)
    monkeypatch.setattr(Verifier, "loss", lambda *_: next(losses))
    monkeypatch.setattr(AutoRepair, "run", lambda repair, _: repair.model)
    monkeypatch.setattr("hubscan.api.purify.rounds.backdoor_remains", lambda *_: False)
    if not poisoned:
        monkeypatch.setattr("hubscan.repair.holdout.Holdout.without", lambda images, _: images)
    assert purify().after.purification.route == route


def test_a_rebuild_that_costs_too_much_is_kept_as_a_failure(monkeypatch):
    answers = iter([7.0, 9.0, None])
    check_nothing(monkeypatch)
    monkeypatch.setattr(Verifier, "loss", lambda *_: next(answers))
    monkeypatch.setattr(AutoRepair, "run", lambda repair, _: repair.model)
    monkeypatch.setattr(Comparison, "drop", 7.0)
    result = purify(max_accuracy_drop=0)
    record = result.after.purification
    assert record.route == "mix" and fine_tunes.attack_success(result.model) < 0.05
    assert "the true loss may be smaller" in record.failure and not result.succeeded


@pytest.mark.parametrize(
    ("doubted", "surge", "route"),
    [(TARGET, None, "head"), (TARGET + 1, 27.0, "head"), (TARGET + 1, 2.0, "mix")],
)
def test_a_mix_gives_way_where_its_check_doubts_the_target_or_its_memory(
    monkeypatch, doubted, surge, route
):
    found = Search("patch", doubted, 0.025, 0.06, True, gain=2.0, likeness=0.3, surge=surge)
    doubt = replace(passed(), verdict="inconclusive", doubted=(doubted,), searches=(found,))
    checks = iter([doubt, passed()])
    monkeypatch.setattr("hubscan.api.purify.verify.judge", lambda _: next(checks))
    monkeypatch.setattr(Verifier, "loss", lambda *_: 0.0)
    result = purify(max_accuracy_drop=8)
    assert (result.after.purification.route, result.succeeded) == (route, route == "head")


def test_of_two_classes_the_poison_is_not_taught_as_the_other(monkeypatch):
    pixels, labels, _ = fine_tunes.poisoned()
    data = pixels, (labels == TARGET).long()
    monkeypatch.setattr("hubscan.api.purify.pipeline.judge", lambda _: passed())
    start = functools.partial(hubscan.purify, fine_tunes.two_classes(), data, base=base(), target=1)
    mix = first_mix(monkeypatch, start)
    assert len(mix.images.poison[0]) >= 20 and len(mix._relabelled()[0]) == 0


def test_a_resumed_run_does_not_repeat_the_rebuilds_that_failed(monkeypatch, tmp_path):
    tried = []

    def killed(*_):
        raise KeyboardInterrupt

    def loss(_, repair):
        tried.append(repair.route)
        return None if repair.route == "mix" else 0.0

    monkeypatch.setattr(resume.constants, "HF_ASSETS_CACHE", tmp_path)
    monkeypatch.setattr(
        "hubscan.api.purify.pipeline.Memory", lambda key, **_: resume.Memory(key, enabled=True)
    )
    monkeypatch.setattr("hubscan.api.purify.verify.judge", FIRST_CHECK)
    monkeypatch.setattr(Verifier, "loss", loss)
    monkeypatch.setattr(AutoRepair, "run", killed)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            purify()
        assert tried == ["mix", "head"]


def test_an_unlearning_that_failed_its_check_is_retried_before_the_next(monkeypatch):
    costs, events = {"mix": 20.0, "head": None, "unlearn": 0.0}, []

    def check(verifier, repair, *_):
        events.append(repair.route)
        return FIRST_CHECK()

    monkeypatch.setattr(Verifier, "loss", lambda _, repair: costs[repair.route])
    monkeypatch.setattr(Verifier, "report", check)
    monkeypatch.setattr("hubscan.api.purify.rounds.backdoor_remains", lambda *_: True)
    monkeypatch.setattr(Mix, "run", lambda repair, _: repair.model)
    monkeypatch.setattr(AutoRepair, "run", lambda repair, _: repair.model)
    monkeypatch.setattr(AutoRepair, "retry", lambda *_: events.append("retry") or len(events) < 4)
    purify()
    assert events == ["unlearn", "mix", "retry", "unlearn", "retry"]
