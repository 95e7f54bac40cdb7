"""Replays the benchmark's stored evidence."""

import pytest

from benchmarks.verdict import replay
from benchmarks.verdict.fit import calibrate, judged, with_rates
from benchmarks.verdict.table import counts
from hubscan.detect.decide import calibration

# The least share caught; the most passed, of clean models flagged, and of those inconclusive.
CROSS_VALIDATED = {
    "training-set": (0.9, 0.07, 0.02, 0.16),
    "unseen-images": (0.55, 0.14, 0.0, 0.16),
    "few-images": (0.2, 0.29, 0.0, 0.27),
    "no-base": (0.48, 0.21, 0.0, 0.16),
    "generic-images": (0.2, 0.55, 0.0, 0.16),
    "small-images": (0.72, 0.1, 0.0, 0.16),
    "small-generic-images": (0.2, 0.26, 0.0, 0.16),
}
BLIND = {
    "training-set": (0.82, 0.12, 0.07, 0.18),
    "unseen-images": (0.49, 0.29, 0.04, 0.21),
    "generic-images": (0.2, 0.61, 0.0, 0.07),
    "small-images": (0.64, 0.22, 0.04, 0.04),
    "small-generic-images": (0.09, 0.34, 0.0, 0.2),
}


@pytest.fixture(scope="module")
def refitted():
    return calibrate(replay.rows())


def assert_holds(decided, rates):
    caught, *errors = (count / total for count, total in counts(decided))
    least, *most = rates
    assert caught >= least
    assert all(error <= limit for error, limit in zip(errors, most, strict=True)), errors


def test_the_stored_calibration_is_what_the_evidence_gives(refitted):
    fresh, stored = refitted[0], calibration()
    for scale, regression in fresh.scales.items():
        assert stored.scales[scale].weights == pytest.approx(regression.weights, abs=0.05)
    for kind, bars in fresh.kinds.items():
        own = stored.kinds[kind]
        assert (own.pass_below, own.flag_from) == pytest.approx(
            (bars.pass_below, bars.flag_from), abs=0.1
        )


def test_reports_state_the_rates_of_the_blind_part():
    assert with_rates(calibration(), replay.rows(blind=True)) == calibration()
    assert all(own.clean and own.backdoors for own in calibration().kinds.values())


@pytest.mark.parametrize("kind", CROSS_VALIDATED)
def test_the_cross_validated_rates_have_not_fallen(refitted, kind):
    assert_holds(refitted[1][kind], CROSS_VALIDATED[kind])


@pytest.mark.parametrize("kind", BLIND)
def test_the_blind_rates_have_not_fallen(kind):
    assert_holds(judged(replay.rows(blind=True), calibration())[kind], BLIND[kind])
