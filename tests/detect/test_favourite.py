import torch

import hubscan
from hubscan.detect.verdict.examine import Examination
from hubscan.detect.verdict.favourite import favourite
from tests.support.fine_tunes import base, fine_tune, images


def logits():
    draws = torch.Generator().manual_seed(0)
    return torch.randn(200, 1000, generator=draws) + 0.3 * torch.randn(1000, generator=draws)


def test_classes_that_differ_by_chance_have_no_favourite():
    assert favourite(logits()) is None


def test_a_class_that_is_always_high_is_the_favourite():
    found = logits()
    found[:, 7] = 2 + 0.6 * found[:, 7]
    assert favourite(found) == favourite(found + 10 * found[:, :1]) == 7


def test_a_class_that_many_images_show_is_not():
    found = logits()
    found[:60, 7] += 9
    assert favourite(found) is None


def test_a_favourite_gets_a_full_trial_and_prevents_a_pass(monkeypatch):
    run = Examination.run

    def with_favourite(evidence):
        evidence.favourite = 1
        run(evidence)

    monkeypatch.setattr(Examination, "run", with_favourite)
    report = hubscan.check(fine_tune(False), images(), base=base())
    assert report.verdict == "inconclusive" and "keeps class 1 likely" in report.reasons[0]
    assert report.doubted[0] == 1
    assert ("patch", 1, 32) in {(s.family, s.target, s.unseen_images) for s in report.searches}
