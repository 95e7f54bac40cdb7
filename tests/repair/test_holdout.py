import pytest
import torch

from hubscan.data.load import load_reference
from hubscan.errors import DataError
from hubscan.models.load import wrap
from hubscan.repair.holdout import hold_back
from tests.repair.test_methods import network

PIXELS = torch.rand(2400, 3, 16, 16, generator=torch.Generator().manual_seed(0))


def sets(*slices):
    model = wrap(network(), example=PIXELS[:2])
    return model, *(load_reference(PIXELS[s], model.preprocessing, model.labels) for s in slices)


def test_no_validation_image_is_trained_on_though_the_data_holds_it():
    model, data, validation = sets(slice(100), slice(80, 150))
    images = hold_back(model, data, validation)
    assert (len(images.training), len(images.held_back)) == (80, 70)
    assert images.held_back.pixels(torch.arange(70)).equal(validation.pixels(slice(None)))
    mixed = torch.tensor([100, 3, 149, 0])
    assert images.whole.pixels(mixed).equal(images.whole.pixels(torch.arange(170))[mixed])
    with pytest.raises(DataError, match="0 images, besides the validation images, are too few"):
        hold_back(model, data, data)


@pytest.mark.parametrize(("count", "held"), [(400, 100), (1600, 600), (2000, 1000)])
def test_images_that_a_repair_does_not_need_measure_it(count, held):
    assert len(hold_back(*sets(slice(count))).held_back) == held
