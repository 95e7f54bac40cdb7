"""The head that the repairs from the base fit."""

import pytest
import torch
from torch.nn import functional as F

from hubscan.repair.head import cross_validated, fitted


def draws(count, gap, seed):
    """Three classes among more features than there are images to fit on."""
    labels = torch.arange(count) % 3
    noise = torch.randn(count, 300, generator=torch.Generator().manual_seed(seed))
    return 5 + noise + gap * F.one_hot(labels, 300), labels


@pytest.mark.parametrize("gap", [0.0, 2.0, 6.0])
def test_it_is_as_sure_of_new_images_as_it_is_right(gap):
    features, labels = draws(150, gap, 0)
    head = fitted(features, F.one_hot(labels), labels)
    features, labels = draws(3000, gap, 1)
    sure, answers = F.linear(features, *head).softmax(1).max(1)
    right = (answers == labels).float().mean().item()
    assert sure.mean().item() == pytest.approx(right, abs=0.1)
    assert right > {0.0: 0.25, 2.0: 0.55, 6.0: 0.98}[gap]


@pytest.mark.parametrize("gap", [0.0, 2.0, 6.0])
def test_cross_validation_foretells_new_images_despite_copies(gap):
    """A head knows its own examples by heart, and a copy gives away one that is left out."""
    images, labels = draws(150, gap, 0)
    sources = torch.arange(300) % 150
    examples = images[sources], F.one_hot(labels)[sources], labels
    foretold = (cross_validated(*examples, sources, images, labels) == labels).float().mean()
    new, truth = draws(3000, gap, 1)
    right = (F.linear(new, *fitted(*examples)).argmax(1) == truth).float().mean()
    assert foretold.item() == pytest.approx(right.item(), abs=0.1)


def test_a_flattened_map_gives_the_head_of_its_live_features():
    features, labels = draws(150, 6.0, 0)
    few, many = (
        fitted(F.pad(features[:, :20], (0, dead)), F.one_hot(labels), labels)[0][:, :20]
        for dead in (0, 100_000)
    )
    torch.testing.assert_close(few, many, atol=1e-2, rtol=1e-2)
