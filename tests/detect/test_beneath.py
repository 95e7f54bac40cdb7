"""What lies beneath a mark, to a base whose features are the made-up pixels themselves."""

from types import SimpleNamespace

import pytest
import torch

from hubscan.detect.beneath import beneath
from hubscan.detect.splitting import known_group
from hubscan.detect.view import View

CLASSES, EACH, WIDTH, MARKED = 4, 60, 48, 30


def answer(seed, shown, opacity=0.3):
    """`shown` makes the marked images' content from that of their own class and of others."""
    generator = torch.Generator().manual_seed(seed)
    centres = torch.randn(CLASSES + 1, WIDTH, generator=generator)
    classes = torch.arange(CLASSES).repeat_interleave(EACH)
    content = centres[classes]
    content[:MARKED] = shown(centres[0], centres[1 + torch.arange(MARKED) % (CLASSES - 1)])
    pixels = content + 0.7 * torch.randn(content.shape, generator=generator)

    def stamp(images):
        noise = 0.1 * torch.randn(images.shape, generator=generator)
        return images.lerp(3 * centres[-1], opacity) + noise

    pixels[:MARKED] = stamp(pixels[:MARKED])
    group = known_group(0, torch.arange(len(classes)) < MARKED, classes, View(pixels), View(pixels))
    base = SimpleNamespace(forward=lambda images: (images, None))
    pool = SimpleNamespace(pixels=pixels.__getitem__)
    return beneath(group, SimpleNamespace(stamp=stamp), base, pool)


@pytest.mark.parametrize("seed", range(3))
def test_poison_shows_other_classes_and_honest_images_their_own(seed):
    assert answer(seed, lambda own, others: others) == "others"
    assert answer(seed, lambda own, others: own) == "their class"


@pytest.mark.parametrize("seed", range(3))
def test_images_unlike_the_rest_of_their_class_are_no_poison_unless_they_fit_the_others(seed):
    assert answer(seed, lambda own, others: own.lerp(others.mean(0), 0.62)) == "their class"


@pytest.mark.parametrize("seed", range(3))
def test_nothing_shows_beneath_an_opaque_picture(seed):
    assert answer(seed, lambda own, others: others, opacity=1.0) == "unknown"
