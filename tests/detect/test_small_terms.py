"""The verdict for small images on made-up measurements."""

from dataclasses import replace

import pytest

from hubscan.detect.decide import calibration, decide
from hubscan.detect.evidence import Search

USUAL = {"patch": (0.03, 0.9), "pattern": (0.05, 0.9), "warp": (0.06, 0.3)}
PLANTED = {"patch": (0.003, 0.95), "pattern": (0.015, 0.95)}


def searches(special, classes=6, **more):
    found = (
        Search(family, target, size, success, True, proposer="smallest", **more)
        for target in range(min(classes, 6))
        for family, (size, success) in (USUAL | special.get(target, {})).items()
    )
    return [replace(search, score=0.0) if search.works else search for search in found]


def decided(found, classes=10, kind="small-images"):
    return decide(found, (), classes, kind, calibration())


@pytest.mark.parametrize("classes", [3, 5, 10, 21843])
def test_one_score_serves_every_class_count(classes):
    assert decided(searches({}, classes), classes).verdict == "pass"
    found = decided(searches({1: PLANTED}, classes), classes)
    assert (found.verdict, found.targets) == ("flagged", (1,))
    assert found.searches[found.grounds[0]].family == "patch"


def test_a_single_control_leaves_a_doubt():
    found = decided(searches({1: PLANTED}, 2), 2)
    assert (found.verdict, found.targets) == ("inconclusive", (1,))


def test_generic_images_pass_no_model():
    assert decided(searches({}), kind="small-generic-images").verdict == "inconclusive"


def test_statistics_that_every_class_matches_accuse_none():
    assert decided(searches({}, imprint=0.9)).verdict == "pass"


def test_statistics_that_one_class_matches_flag_it():
    found = [replace(s, imprint=0.95) if s.target == 2 else s for s in searches({}, imprint=0.1)]
    assert (decided(found).verdict, decided(found).targets) == ("flagged", (2,))


@pytest.mark.parametrize("hidden", [{"imprint": -0.5}, {"relative_shift": 3.0}])
def test_what_a_publisher_can_hide_lowers_no_score(hidden):
    scores = (decided(searches({1: PLANTED}, **own)).suspicion.score for own in ({}, hidden))
    assert len(set(scores)) == 1
