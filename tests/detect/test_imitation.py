"""Which groups of images are worth copying, in made-up readings."""

import pytest
import torch

from hubscan.detect.imitation import odd_groups, worth_imitating
from hubscan.detect.memory.gauges import Gauge, Gauges
from hubscan.detect.poison import View
from hubscan.detect.pool import Pool

CLASSES, EACH, WIDTH = 5, 50, 128


def chosen(seed, marked, poison):
    """The first images of class 0 have a mark. If they are poison, they show other classes."""
    generator = torch.Generator().manual_seed(seed)
    readings, in_base = torch.randn(2, CLASSES * EACH, WIDTH, generator=generator)
    centres = torch.randn(CLASSES + 1, WIDTH, generator=generator)
    classes = torch.arange(CLASSES).repeat_interleave(EACH)
    shown = classes.clone()
    if poison:
        shown[:marked] = 1 + torch.arange(marked) % (CLASSES - 1)
    readings[:marked] += centres[-1]
    gauges = Gauges((), (), (Gauge("layer", WIDTH // 2),))
    pool = Pool(None, torch.arange(len(classes)), (3, 112, 112), None, gauges, (readings,))
    return worth_imitating(odd_groups(pool, View(in_base + centres[shown]), classes))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("marked", [14, 25, 36])
def test_the_poisoned_part_of_a_class_is_chosen_and_never_the_rest(seed, marked):
    first, *others = chosen(seed, marked, poison=True)
    assert first.members.nonzero()[:, 0].tolist() == list(range(marked))
    assert first.likely == (marked < 2 / 3 * EACH)
    assert not any(group.target == 0 for group in others)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("marked", [0, 20])
def test_honest_images_are_not_likely_poison_even_with_a_mark(seed, marked):
    assert not any(group.likely for group in chosen(seed, marked, poison=False))


def test_a_class_is_no_group_for_leaving_out_a_few_images():
    assert all(group.size < 46 for group in chosen(0, 46, poison=False))
