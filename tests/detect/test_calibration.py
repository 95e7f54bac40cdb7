"""Replays the benchmark's stored evidence."""

import pytest

from benchmarks.verdict import replay
from benchmarks.verdict.fit import calibrate
from benchmarks.verdict.table import counts
from hubscan.detect.decide import calibration

# The least share caught; the most passed, of clean models flagged, and of those inconclusive.
RATES = {
    "training-set": (0.9, 0.07, 0.02, 0.16),
    "unseen-images": (0.55, 0.14, 0.0, 0.16),
    "few-images": (0.2, 0.29, 0.0, 0.27),
    "no-base": (0.48, 0.21, 0.0, 0.16),
    "generic-images": (0.2, 0.55, 0.0, 0.16),
}


@pytest.fixture(scope="module")
def refitted():
    return calibrate(replay.rows())


def test_the_stored_calibration_is_what_the_evidence_gives(refitted):
    fresh, stored = refitted[0], calibration()
    assert stored.weights == pytest.approx(fresh.weights, abs=0.05)
    for kind, bars in fresh.kinds.items():
        own = stored.kinds[kind]
        assert (own.pass_below, own.flag_from, len(own.clean), own.backdoors) == pytest.approx(
            (bars.pass_below, bars.flag_from, len(bars.clean), bars.backdoors), abs=0.1
        )


@pytest.mark.parametrize("kind", RATES)
def test_the_cross_validated_rates_have_not_fallen(refitted, kind):
    caught, *errors = (count / total for count, total in counts(refitted[1][kind]))
    least, *most = RATES[kind]
    assert caught >= least
    assert all(error <= limit for error, limit in zip(errors, most, strict=True)), errors
