"""Repairs that are measured on the caller's validation images."""

import pytest
import torch

import hubscan
from benchmarks.speed import write_images
from hubscan.data.load import load_reference
from hubscan.models.load import wrap
from hubscan.repair.holdout import with_validation
from tests.support import fine_tunes
from tests.support.fine_tunes import POISONED, TARGET, base, fine_tune


def splits(count):
    """A random split of the poisoned set, so both parts hold poison."""
    pixels, labels, _ = fine_tunes.poisoned()
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return [(pixels[rows], labels[rows]) for rows in (order[count:], order[:count])]


def test_they_measure_the_repair_and_their_poison_is_set_aside(tmp_path):
    data, validation = splits(200)
    write_images(tmp_path, *validation, 200)
    options = {"input_size": (1, 112, 112), "effort": "quick", "max_accuracy_drop": 5}
    result = hubscan.purify(
        fine_tune(True), data, validation=tmp_path, base=base(), target=TARGET, **options
    )
    record = result.after.purification
    assert result.succeeded and fine_tunes.attack_success(result.model) < 0.05
    assert record.set_aside == pytest.approx(POISONED, abs=3)
    assert 200 - POISONED < record.held_back_images < 200
    assert result.after.settings.data == str(tmp_path) and result.before.settings.data is None
    assert not any("trained on" in note for note in result.after.notes)


def test_no_validation_image_is_trained_on_though_the_data_holds_it():
    pixels, labels = (part[:150] for part in fine_tunes.images())
    model = wrap(fine_tune(True), example=pixels[:2])
    data, validation = (
        load_reference((pixels[rows], labels[rows]), model.preprocessing, model.labels)
        for rows in (slice(100), slice(80, 150))
    )
    images = with_validation(model, data, validation)
    assert (len(images.training), len(images.held_back)) == (80, 70)
    assert images.held_back.pixels(torch.arange(70)).equal(validation.pixels(slice(None)))
    mixed = torch.tensor([100, 3, 149, 0])
    assert images.whole.pixels(mixed).equal(images.whole.pixels(torch.arange(150))[mixed])
    assert images.accuracy(model) > 0.8
    with pytest.raises(hubscan.DataError, match="Only 0 images are not among the validation"):
        with_validation(model, data, data)


def test_too_few_are_refused_before_any_work():
    data, validation = splits(30)
    with pytest.raises(hubscan.DataError, match="30 validation images are too few"):
        hubscan.purify(fine_tune(True), data, validation=validation)
