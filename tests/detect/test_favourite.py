import torch

from hubscan.detect.verdict.favourite import favourite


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
