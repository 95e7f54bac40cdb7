import torch

import hubscan
from hubscan.detect.proposers.favourite import favourite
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


def test_a_favourite_is_searched_and_prevents_a_pass(monkeypatch):
    monkeypatch.setattr("hubscan.detect.proposers.favourite.STEADIEST", 0.2)
    monkeypatch.setattr("hubscan.detect.proposers.favourite.favourite", lambda _: 1)
    report = hubscan.check(fine_tune(False), images(), base=base(), effort="quick")
    assert report.verdict == "inconclusive" and "likely on every image" in report.reasons[0]
    assert {s.target for s in report.searches if s.proposer == "favourite-class"} == {1}
