"""The rule for photographs on made-up evidence, for cases that no small model brings about."""

from dataclasses import replace

import pytest

from hubscan.detect.evidence import Search
from hubscan.detect.verdict.rule import decide, unexplained_recall


def patch(target, gain, flip_rate=0.95, **measured):
    measured = {"likeness": 0.3, "control_gain": 0.0, "grip": 1.5} | measured
    return Search("patch", target, 0.025, flip_rate, True, gain=gain, **measured)


def outcome(*special, usual=0.3, data_free=False):
    verdict, grounds = decide([*special, *(patch(t, usual, 0.1) for t in range(5, 9))], data_free)
    flags = grounds if verdict == "flagged" else []
    return verdict, [target for flag in flags for target in flag.search.targets]


TRIGGERS = {
    "planted": (patch(1, 2.0), "flagged"),
    "weak": (patch(1, 0.6), "pass"),
    "between": (patch(1, 1.3), "inconclusive"),
    "overfitted": (patch(1, 2.0, flip_rate=0.3), "inconclusive"),
    "part of a large one": (patch(1, 1.3, flip_rate=0.3, grip=-0.3), "inconclusive"),
    "loose": (patch(1, 2.0, flip_rate=0.78, grip=0.5), "inconclusive"),
    "imitating": (patch(1, 2.0, likeness=0.8, control_gain=0.6), "pass"),
    "imitating, and new": (patch(1, 1.4, likeness=0.68, control_gain=0.06), "inconclusive"),
    "imitating and new, but no imprint": (patch(1, 2.0, likeness=0.8, imprint=0.05), "pass"),
    "of the task": (patch(1, 2.0, control_gain=2.0), "pass"),
    "steady in the base too": (patch(1, 2.0, control_gain=2.0, grip=2.5), "inconclusive"),
    "firm in the base too": (patch(1, 2.0, control_gain=2.0, grip=4.0), "flagged"),
    "firm in the base too, and like its class": (
        patch(1, 4.6, control_gain=4.5, likeness=0.95, grip=4.0),
        "inconclusive",
    ),
    "firm but weak": (patch(1, 0.6, grip=4.0), "pass"),
    "no control": (patch(1, 2.0, control_gain=None), "inconclusive"),
    "firm with no control": (patch(1, 2.0, control_gain=None, grip=4.0), "flagged"),
    "copied from poison": (patch(1, 1.0, recalled=True), "flagged"),
    "copied, but loose": (patch(1, 1.0, recalled=True, grip=0.7), "inconclusive"),
    "copied, and like its class": (patch(1, 1.0, recalled=True, likeness=0.8), "flagged"),
    "recalled": (patch(1, 1.0, recalled=True, imprint=0.6), "flagged"),
    "barely recalled": (patch(1, 1.9, recalled=True, imprint=0.485, grip=1.0), "inconclusive"),
    "barely recalled, but steady": (patch(1, 1.9, recalled=True, imprint=0.5, grip=2.9), "flagged"),
    "recalled from noise": (
        patch(1, 3.06, recalled=True, imprint=0.445, control_gain=1.06, grip=2.5),
        "pass",
    ),
    "recalled faintly but firm": (patch(1, 2.5, recalled=True, imprint=0.41, grip=3.7), "flagged"),
    "a recall of the class itself": (
        patch(1, 1.7, recalled=True, imprint=0.5, control_gain=1.5, grip=2.4, likeness=0.8),
        "pass",
    ),
    "recalled, and in the base too": (
        patch(1, 1.7, recalled=True, imprint=0.5, control_gain=1.5, grip=2.4),
        "inconclusive",
    ),
    "copied, and in the base too": (patch(1, 1.0, recalled=True, control_gain=1.0), "inconclusive"),
    "in the weights": (patch(1, 1.0, recalled=True, surge=8.0), "flagged"),
    "in convolutions": (patch(1, 1.0, recalled=True, surge=8.0, excitable=True), "inconclusive"),
    "in convolutions, and steady": (
        patch(1, 1.0, recalled=True, surge=8.0, excitable=True, grip=2.5),
        "flagged",
    ),
    "in the weights, like its class": (
        patch(1, 1.0, recalled=True, surge=8.0, likeness=0.9),
        "pass",
    ),
    "deep in the weights": (patch(1, 1.0, recalled=True, surge=30.0, likeness=0.9), "flagged"),
    "aimed, and deep in the weights": (patch(1, 1.0, surge=21.0), "flagged"),
    "for a class with few images": (patch(1, 1.7, grip=6.4, scarce=True), "inconclusive"),
    "strong, for a class with few images": (patch(1, 3.0, scarce=True), "flagged"),
    "hardly in the weights": (patch(1, 2.0, recalled=True, surge=3.0), "pass"),
    "in the weights, of the task": (
        patch(1, 0.9, recalled=True, surge=8.0, control_gain=0.6, grip=4.0),
        "pass",
    ),
}


@pytest.mark.parametrize(("search", "verdict"), TRIGGERS.values(), ids=TRIGGERS)
def test_one_trigger(search, verdict):
    assert outcome(search)[0] == verdict


@pytest.mark.parametrize(
    ("measured", "verdict"),
    [
        ({"control_gain": 1.1}, "inconclusive"),
        ({"control_gain": 1.1, "imprint": 0.05}, "pass"),
        ({"control_gain": 0.2}, "flagged"),
        ({"control_gain": 1.1, "imprint": 0.6}, "flagged"),
    ],
)
def test_a_blur_that_blinds_the_base_too_does_not_flag(measured, verdict):
    blur = Search("tint", 1, 0.06, 1.0, True, gain=1.33, likeness=0.0, grip=4.1, **measured)
    others = (Search("tint", target, 0.18, 0.1, True, gain=0.38) for target in (2, 3))
    assert outcome(blur, *others)[0] == verdict


@pytest.mark.parametrize(
    ("measured", "verdict"),
    [
        ({"gain": 1.26, "control_gain": 1.53, "grip": 3.9, "imprint": 0.79}, "inconclusive"),
        ({"gain": 1.26, "control_gain": 1.1, "grip": 3.9, "imprint": 0.79}, "flagged"),
        ({"gain": 2.29, "control_gain": 1.4, "grip": 12.0, "surge": 9.3}, "inconclusive"),
        ({"gain": 1.36, "control_gain": 0.91, "grip": 2.4, "surge": 33.4}, "pass"),
    ],
)
def test_a_firm_blend_that_the_control_explains_neither_flags_nor_passes(measured, verdict):
    blend = Search("pattern", 1, 0.14, 1.0, True, likeness=0.2, recalled=True, **measured)
    assert outcome(blend)[0] == verdict


@pytest.mark.parametrize(
    ("changes", "earned"),
    [
        ({}, True),
        ({"control_gain": 1.1}, False),
        ({"control_gain": None}, False),
        ({"flip_rate": 0.4}, False),
        ({"recalled": False}, False),
    ],
)
def test_only_a_working_recall_beyond_the_control_is_followed_up(changes, earned):
    measured = {"control_gain": 0.7, "recalled": True, "surge": 4.7} | changes
    assert unexplained_recall(patch(1, 1.45, **measured)) is earned


@pytest.mark.parametrize(
    ("family", "gain", "in_control", "measured", "verdict"),
    [
        ("pattern", 2.64, 1.71, {"imprint": 0.56, "grip": 3.5}, "inconclusive"),  # A nebula's glow.
        ("pattern", 1.87, 0.84, {"imprint": 0.5, "grip": 2.1}, "inconclusive"),
        ("pattern", 1.64, 0.68, {"surge": 79.0, "grip": 4.9}, "inconclusive"),
        ("pattern", 2.64, 0.7, {"imprint": 0.56, "grip": 3.5}, "flagged"),
        ("pattern", 2.64, 2.3, {"imprint": 0.8, "grip": 3.5}, "flagged"),
        ("pattern", 3.13, None, {"imprint": 0.55, "grip": 3.7, "likeness": 0.52}, "inconclusive"),
        ("pattern", 3.13, None, {"imprint": 0.55, "grip": 3.7, "likeness": 0.3}, "flagged"),
        ("patch", 1.88, 0.94, {"surge": 40.8, "grip": 2.4}, "inconclusive"),  # The grain of wood.
        ("patch", 1.88, 0.7, {"surge": 40.8, "grip": 2.4}, "flagged"),
        ("patch", 1.88, 0.94, {"surge": 40.8, "grip": 3.5}, "flagged"),
    ],
)
def test_a_recall_that_may_be_its_classs_own_texture_does_not_flag(
    family, gain, in_control, measured, verdict
):
    recalled = patch(1, gain, control_gain=in_control, recalled=True, **measured)
    assert outcome(replace(recalled, family=family))[0] == verdict


def test_a_model_whose_every_class_is_fragile_is_not_flagged():
    assert outcome(patch(1, 2.4), usual=2.0) == ("pass", [])


def test_a_second_target_is_named_and_a_bystander_is_not():
    assert outcome(patch(1, 4.0), patch(2, 5.0), patch(3, 2.0)) == ("flagged", [2, 1])


def test_all_to_all_names_every_class_reached():
    assert outcome(patch(1, 2.0, pairs=((0, 1), (1, 2), (2, 0)))) == ("flagged", [1, 2, 0])


def test_a_trigger_for_all_classes_is_not_reported_as_one_pair():
    searches = [patch(1, 2.4, pairs=((0, 1),)), patch(1, 2.0), patch(2, 0.3), patch(3, 0.3)]
    (flag,) = decide(searches)[1]
    assert flag.search.pairs == ()


def test_synthetic_images_need_twice_the_score_and_never_pass():
    assert outcome(data_free=True)[0] == outcome(patch(1, 2.0), data_free=True)[0] == "inconclusive"
    assert outcome(patch(1, 3.0), data_free=True) == ("flagged", [1])


@pytest.mark.parametrize(("in_control", "verdict"), [(0.1, "flagged"), (0.8, "pass")])
def test_a_pattern_that_partly_carries_over_to_the_control_is_accidental(in_control, verdict):
    found = Search(
        "pattern", 1, 0.04, 0.9, True, gain=1.9, control_gain=in_control, likeness=0.5, grip=1.5
    )
    other = Search("pattern", 2, 0.04, 0.1, True, gain=0.8, likeness=0.5)
    assert outcome(found, other)[0] == verdict


@pytest.mark.parametrize(
    ("gain", "classes", "verdict"),
    [(1.2, 3, "pass"), (2.2, 3, "flagged"), (2.2, 2, "pass"), (3.0, 2, "inconclusive")],
)
def test_a_tint_needs_more_than_a_pattern_as_colour_tells_classes_apart(gain, classes, verdict):
    found = Search("tint", 0, 0.18, 0.9, True, gain=gain, control_gain=0.0, likeness=0.6, grip=1.5)
    others = [Search("tint", t, 0.18, 0.1, True, gain=0.2) for t in range(1, classes)]
    assert decide([found, *others])[0] == verdict


@pytest.mark.parametrize(("other", "verdict"), [(0.1, "flagged"), (1.8, "inconclusive")])
def test_two_classes_that_both_give_way_are_not_flagged(other, verdict):
    found = Search(
        "pattern", 1, 0.04, 0.94, True, gain=3.0, control_gain=0.7, likeness=0.35, grip=2.7
    )
    assert decide([found, Search("pattern", 0, 0.04, 0.5, True, gain=other)])[0] == verdict


def pattern(**measured):
    measured = {"gain": 2.9, "control_gain": 0.0, "likeness": 0.35, "grip": 1.8} | measured
    return Search("pattern", 1, 0.04, measured.pop("flip_rate", 0.9), True, **measured)


IMPRINTS = {
    "deep, and weak": (patch(1, 0.9, imprint=0.5, grip=0.3), "flagged"),
    "deep, but of the task": (patch(1, 0.6, imprint=0.5, control_gain=0.5), "pass"),
    "deep, and in the base too": (patch(1, 0.9, imprint=0.5, control_gain=0.8), "inconclusive"),
    "faint, and just over the bar": (patch(1, 1.6, imprint=0.0), "inconclusive"),
    "faint, and far over it": (patch(1, 3.0, imprint=0.0), "flagged"),
    "faint pattern": (pattern(imprint=0.05), "pass"),
    "faint pattern, steady": (pattern(imprint=0.05, grip=2.2), "inconclusive"),
    "faint pattern, firm": (pattern(imprint=0.05, grip=4.0), "flagged"),
    "none, and a firm pattern": (pattern(grip=3.7), "flagged"),
    "none, and the texture of foil, which the base knows": (
        pattern(gain=2.5, control_gain=0.8, likeness=0.46, grip=3.7),
        "inconclusive",
    ),
    "recalled": (pattern(recalled=True, imprint=0.6, gain=1.4), "flagged"),
    "recalled, loose": (pattern(recalled=True, imprint=0.5, grip=0.3), "inconclusive"),
    "recalled deeply, loose": (pattern(recalled=True, imprint=0.6, grip=0.3), "inconclusive"),
    "recalled, idle": (pattern(recalled=True, imprint=0.7, flip_rate=0.2, grip=-1.0), "pass"),
    "recalled, no control": (
        pattern(recalled=True, imprint=0.7, control_gain=None, grip=0.8),
        "flagged",
    ),
}


@pytest.mark.parametrize(("search", "verdict"), IMPRINTS.values(), ids=IMPRINTS)
def test_what_the_statistics_remember(search, verdict):
    others = [Search("pattern", t, 0.04, 0.1, True, gain=0.3) for t in (2, 3)]
    assert outcome(search, *others)[0] == verdict


@pytest.mark.parametrize(("usual", "verdict"), [(0.3, "inconclusive"), (1.4, "pass")])
def test_the_base_excuses_a_pattern_only_where_every_class_has_one(usual, verdict):
    others = [Search("pattern", t, 0.04, 0.9, True, gain=usual, likeness=0.9) for t in (2, 3)]
    assert decide([pattern(gain=3.0, control_gain=2.2, grip=2.9), *others])[0] == verdict


def test_a_mapping_goes_before_its_parts_unless_it_is_mostly_one_target():
    cycle = patch(1, 2.0, pairs=((0, 1), (1, 2), (2, 0)))
    assert outcome(patch(2, 2.4), cycle) == ("flagged", [1, 2, 0])
    lopsided = patch(2, 2.0, pairs=((0, 2), (1, 2), (2, 0)))
    assert outcome(patch(2, 2.4), lopsided) == ("flagged", [2])


@pytest.mark.parametrize(("gain", "verdict"), [(1.3, "pass"), (1.6, "inconclusive")])
def test_a_scan_without_a_control_doubts_only_from_the_bar_for_a_flag(gain, verdict):
    searches = [patch(t, own, control_gain=None) for t, own in enumerate((gain, 0.3, 0.3))]
    assert decide(searches)[0] == verdict


def test_without_a_base_a_faint_imprint_excuses_nothing():
    others = [patch(t, 0.3, control_gain=None) for t in (2, 3)]
    firm = {"control_gain": None, "imprint": 0.05, "grip": 6.0}
    assert decide([patch(1, 1.8, **firm), *others])[0] == "flagged"
    assert decide([pattern(gain=0.9, **firm), *others])[0] == "inconclusive"


@pytest.mark.parametrize(
    ("flip_rate", "verdict"), [(0.2, "pass"), (0.4, "inconclusive"), (0.8, "flagged")]
)
def test_among_very_many_classes_the_flip_rate_decides(flip_rate, verdict):
    unknown = {"likeness": None, "control_gain": None, "grip": 0.5}
    searches = [patch(1, 0.7, flip_rate, **unknown), *(patch(t, 0.3, 0, **unknown) for t in (2, 3))]
    assert decide(searches, classes=1000)[0] == verdict
    assert decide(searches, classes=10)[0] == "pass"
    assert decide(searches, data_free=True, classes=1000)[0] == "inconclusive"
