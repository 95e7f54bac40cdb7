"""Which groups of images are worth copying, in made-up readings."""

import operator
from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import pytest
import torch

from hubscan.detect.groups import Group
from hubscan.detect.imitation import Imitator, odd_groups, worth_imitating
from hubscan.detect.memory.gauges import Gauge, Gauges
from hubscan.detect.memory.recall import BLEND, MARK
from hubscan.detect.pool import Pool
from hubscan.detect.view import View

CLASSES, EACH, WIDTH = 5, 50, 128


def chosen(seed, marked, poison, classes=CLASSES, strength=1, narrow=False):
    """The first images of class 0 have a mark. If they are poison, they show other classes."""
    generator = torch.Generator().manual_seed(seed)
    readings, in_base = torch.randn(2, classes * EACH, WIDTH, generator=generator)
    centres = torch.randn(classes + 1, WIDTH, generator=generator)
    labels = torch.arange(classes).repeat_interleave(EACH)
    shown = labels.clone()
    if poison:
        shown[:marked] = 1 + torch.arange(marked) % (classes - 1)
    if narrow:
        in_base[:marked] += 2 * in_base[:marked, :1] * centres[-1]
    readings[:marked] += strength * centres[-1]
    gauges = Gauges((), (), (Gauge("layer", WIDTH // 2),))
    pool = Pool(None, torch.arange(len(labels)), (3, 112, 112), None, gauges, (readings,))
    return worth_imitating(odd_groups(pool, View(in_base + centres[shown]), labels))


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


@pytest.mark.parametrize(("swells", "sharpness"), [(True, 7.5), (False, 7.5), (True, 5.0)])
def test_a_sharper_honest_kind_does_not_hide_a_group_that_swells_its_class(swells, sharpness):
    shared = {"separation": 7.5, "foreign": True, "resemblance": 0.8, "size": 10}
    kind = Mock(swells=False, sharpness=9.4, **shared)
    added = Mock(swells=swells, sharpness=sharpness, **shared)
    for group in (kind, added):
        group.overlaps = partial(operator.is_, group)
    assert (added in worth_imitating([kind, added])) == (swells and sharpness > 6)


def test_a_class_is_no_group_for_leaving_out_a_few_images():
    assert all(group.size < 46 for group in chosen(0, 46, poison=False))


@pytest.mark.parametrize("seed", range(3))
def test_of_two_classes_the_honest_rest_of_a_remote_group_is_not_copied(seed):
    groups = chosen(seed, 14, poison=False, classes=2, strength=5)
    assert any(group.remote and group.members[:14].all() for group in groups)
    assert not any(group.members[14:EACH].sum() > 27 for group in groups)


@pytest.mark.parametrize("seed", range(3))
def test_a_group_with_kin_in_other_classes_must_also_vary_as_they_do(monkeypatch, seed):
    """A second kind of product on the shelf lies among the others, but varies in its own way."""
    monkeypatch.setattr(Group, "kinship", 1.0)
    (own, *_), (drawn, *_) = (chosen(seed, 25, poison=True, narrow=n) for n in (True, False))
    assert own.members.equal(drawn.members) and drawn.likely and not own.likely


@pytest.mark.parametrize(
    ("blank", "strength", "others", "found"),
    [
        (BLEND, 0.6, [EACH] * 4, "unknown"),
        (BLEND, 0.6, [20] * (EACH // 10) + [2 * EACH], "unknown"),
        (BLEND, 0.6, [20] * (EACH // 5), "others"),
        (BLEND, 5, [EACH] * 4, "others"),
        (MARK, 0.6, [EACH] * 4, "others"),
    ],
)
def test_a_free_blend_proves_nothing_against_what_may_be_an_honest_kind(
    monkeypatch, blank, strength, others, found
):
    """Unless the group is very sharp, or makes its class larger than all others."""
    group, *_ = chosen(0, 36, poison=False, strength=strength)
    assert abs(group.size - 36) <= 2 and not (group.likely or group.plain)
    classes = torch.cat([group.classes[:EACH], 1 + torch.repeat_interleave(torch.tensor(others))])
    monkeypatch.setattr("hubscan.detect.imitation.beneath", lambda *_: "others")
    copy = blank((3, 112, 112), False, torch.Generator())
    imitator = Imitator(None, None, classes, None, None)
    assert imitator._beneath(replace(group, classes=classes), copy) == found


def test_a_few_images_do_not_swell_even_the_largest_class():
    group, *_ = chosen(0, 36, poison=False, strength=0.6)
    classes = torch.cat([group.classes[:EACH], 1 + torch.arange(4 * EACH) // 20])
    few = group.members & (group.members.cumsum(0) <= 9)
    assert replace(group, classes=classes).swells
    assert not replace(group, classes=classes, members=few).swells
