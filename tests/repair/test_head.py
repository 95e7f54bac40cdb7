"""The head that the repairs from the base fit."""

import pytest
import torch
from torch.nn import functional as F

from hubscan.detect.ridge import fit_head, left_out
from hubscan.repair.head import Examples, cross_validated, fitted


def examples(features, labels):
    return Examples(features, F.one_hot(labels).float(), labels, torch.arange(len(labels)))


def draws(count, gap, seed):
    """Three classes among more features than there are images to fit on."""
    labels = torch.arange(count) % 3
    noise = torch.randn(count, 300, generator=torch.Generator().manual_seed(seed))
    return 5 + noise + gap * F.one_hot(labels, 300), labels


@pytest.mark.parametrize("gap", [0.0, 2.0, 6.0])
def test_it_is_as_sure_of_new_images_as_it_is_right(gap):
    features, labels = draws(150, gap, 0)
    head = fitted(examples(features, labels))
    features, labels = draws(3000, gap, 1)
    sure, answers = F.linear(features, *head).softmax(1).max(1)
    right = (answers == labels).float().mean().item()
    assert sure.mean().item() == pytest.approx(right, abs=0.1)
    assert right > {0.0: 0.25, 2.0: 0.55, 6.0: 0.98}[gap]


@pytest.mark.parametrize("gap", [0.0, 2.0, 6.0])
def test_cross_validation_foretells_new_images_despite_copies(gap):
    """A head knows its own examples by heart, and a copy gives away one that is left out."""
    images, labels = draws(150, gap, 0)
    twice = Examples(*(torch.cat([part, part]) for part in examples(images, labels)))
    foretold = (cross_validated(twice, torch.arange(150), images, labels) == labels).float().mean()
    new, truth = draws(3000, gap, 1)
    right = (F.linear(new, *fitted(twice)).argmax(1) == truth).float().mean()
    assert foretold.item() == pytest.approx(right.item(), abs=0.1)


def test_a_flattened_map_gives_the_head_of_its_live_features():
    features, labels = draws(150, 6.0, 0)
    few, many = (
        fitted(examples(F.pad(features[:, :20], (0, dead)), labels))[0][:, :20]
        for dead in (0, 100_000)
    )
    torch.testing.assert_close(few, many, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("width", [5, 300])
def test_left_out_scores_are_those_of_a_fit_to_the_others(width):
    features, labels = draws(60, 2.0, 0)
    features, wanted = features[:, :width], F.one_hot(labels).float()
    without = F.linear(features[0], *fit_head(features[1:], wanted[1:]))
    torch.testing.assert_close(left_out(features)(wanted)[0], without, atol=1e-2, rtol=0)
