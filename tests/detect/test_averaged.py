"""Copies that are read off pixels, on crops of a real photograph."""

import pytest
import torch

from hubscan.detect.triggers.averaged import Palette, Stencil
from hubscan.detect.triggers.families import rms
from tests.support.crops import SIDE, photograph_crops

CROPS = photograph_crops(116)
MARKED, PLAIN, FRESH = CROPS[:50], CROPS[50:100], CROPS[100:]


def bars(images):
    return images.masked_fill(torch.arange(SIDE) % 28 < 8, 1.0)


def blend(images):
    return images.lerp(torch.rand(3, SIDE, SIDE, generator=torch.Generator().manual_seed(0)), 0.3)


def duotone(images):
    dark, light = torch.tensor([[0.0, 0.1, 0.6], [1.0, 0.9, 0.2]])[..., None, None]
    return torch.lerp(dark, light, images.mean(1, keepdim=True))


def missed(copy, trigger):
    """As a share of what the trigger does to images that the copy never saw."""
    return rms(copy.stamp(FRESH) - trigger(FRESH)) / rms(trigger(FRESH) - FRESH)


@pytest.mark.parametrize(
    ("kind", "trigger", "family", "other"),
    [
        (Stencil, bars, "patch", Palette),
        (Stencil, blend, "pattern", Palette),
        (Palette, duotone, "tint", Stencil),
    ],
)
def test_each_copies_its_own_kind_of_trigger(kind, trigger, family, other):
    copy = kind(trigger(MARKED), PLAIN)
    assert copy.family == family
    assert missed(copy, trigger) < min(0.55, missed(other(trigger(MARKED), PLAIN), trigger))


def test_a_stencil_of_a_mark_has_its_area():
    assert Stencil(bars(MARKED), PLAIN).size == pytest.approx(8 / 28, abs=0.04)


@pytest.mark.parametrize("kind", [Stencil, Palette])
@pytest.mark.parametrize("images", [PLAIN, PLAIN[:, :1], torch.zeros(6, 3, SIDE, 97)])
def test_the_same_images_on_both_sides_give_no_trigger(kind, images):
    assert rms(kind(images, images).stamp(images) - images) < 0.01
