"""Groups of poison in made-up features."""

from dataclasses import replace

import pytest
import torch

from hubscan.detect.groups import believed
from hubscan.detect.splitting import foreign_groups
from hubscan.detect.view import View

CLASSES, EACH, WIDTH = 5, 40, 64


def groups(seed, poisoned=0, seen_by_base=0.0, natural=False):
    """A fine-tune draws each class together, so any part of one looks alike only to it."""
    generator = torch.Generator().manual_seed(seed)
    features, in_base = torch.randn(2, CLASSES * EACH, WIDTH, generator=generator)
    centres = torch.randn(CLASSES + 1, WIDTH, generator=generator)
    classes = torch.arange(CLASSES).repeat_interleave(EACH)
    features += centres[classes]
    features[:poisoned] += 1.5 * centres[-1]
    if poisoned:  # The base sees what each image shows, and poison shows other classes.
        shown = classes.clone()
        shown[:poisoned] = 0 if natural else 1 + torch.arange(poisoned) % (CLASSES - 1)
        in_base += centres[shown]
    in_base[:poisoned] += seen_by_base * centres[-1]
    return foreign_groups(View(features), View(in_base), classes)


def test_the_best_cut_of_a_clean_class_is_no_poison():
    assert not [group for seed in range(20) for group in groups(seed) if group.plain]


def test_poison_is_found_though_the_base_sees_a_little_of_it():
    (found,) = (group for group in groups(0, 12, seen_by_base=0.45) if group.plain)
    assert found.members.nonzero()[:, 0].tolist() == list(range(12))


@pytest.mark.parametrize("seed", range(4))
def test_poison_is_found_though_the_base_sees_it_well(seed):
    (found,) = (group for group in groups(seed, 12, seen_by_base=1.5) if group.plain)
    assert found.shared > 0.5 and found.members.nonzero()[:, 0].tolist() == list(range(12))


def test_an_honest_part_of_a_class_is_not_suspected():
    found = groups(0, 12, seen_by_base=1.5, natural=True)
    assert not [group for group in found if group.suspected]


@pytest.mark.parametrize(("separation", "count"), [(20.0, 1), (8.0, 0)])
def test_in_a_target_a_sharp_group_is_poison_whatever_the_base_sees_beneath(separation, count):
    (found,) = believed(groups(0, 12), [])
    excused = replace(found, base=None, beneath="their class", separation=separation)
    vars(excused)["isolation"] = separation
    assert len(believed([excused], [0])) == count and not believed([excused], [1])


def test_most_of_a_class_is_poison_only_in_a_target_or_for_want_of_other_poison():
    (few,) = believed(groups(0, 12), [])
    most = replace(few, target=3, classes=3 * (torch.arange(CLASSES * EACH) < 17))
    assert believed([few, most], []) == believed([few, most], [0]) == [few]
    assert believed([few, most], [3]) == [few, most]
    assert (believed([most], []), believed([most], [0])) == ([most], [])
