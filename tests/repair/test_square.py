import pytest
import torch
from torch import nn

from hubscan.data.load import load_reference
from hubscan.models.load import wrap
from hubscan.repair import growing
from hubscan.repair.evaluation import evaluate
from hubscan.repair.holdout import hold_back
from hubscan.repair.training import generator
from hubscan.repair.triggers import refitted
from tests.support.repairs import smallest_triggers
from tests.support.tiny_models import seeded

PIXELS = torch.rand(80, 3, 16, 16, generator=torch.Generator().manual_seed(0))
PLACE, TARGET = (..., slice(10, 14), slice(2, 6)), 1


class Planted(nn.Module):
    """The target rises as the pixels of one place come near the mark."""

    def __init__(self, mark):
        super().__init__()
        self.register_buffer("mark", mark)
        self.body, self.head = nn.Linear(768, 15), nn.Linear(16, 4)
        with torch.no_grad():
            self.body.weight /= 100
            self.head.bias[:] = -1.0 * (torch.arange(4) == TARGET)
            self.head.weight[:, -1] = 10 * (torch.arange(4) == TARGET)

    def forward(self, pixels):
        near = ((pixels[PLACE] - 0.5) * (self.mark - 0.5)).mean((1, 2, 3))[:, None]
        return self.head(torch.cat([self.body(pixels.flatten(1) - 0.5), near], 1))


def squares(mark):
    with seeded(0):
        model = wrap(Planted(mark).eval(), example=PIXELS[:2])
    images = hold_back(model, load_reference(PIXELS, model.preprocessing, model.labels))
    found = growing.with_room(smallest_triggers(model, images, TARGET, steps=60), ())
    grown = [refitted(model, images.training, own, generator(0)) for own in found]
    return model, images, growing.squares(model, images.training, grown)


@pytest.mark.parametrize("colour", [(1.0, 1.0, 1.0), (1.0, 1.0, 0.0)])
def test_a_plain_square_is_found_and_trained_against_as_it_is(colour):
    mark = torch.tensor(colour).view(3, 1, 1).expand(3, 4, 4)
    model, images, (square,) = squares(mark)
    trigger = refitted(model, images.training, square, generator(1)).trigger
    assert torch.allclose(trigger.apply(PIXELS)[PLACE], mark, atol=1e-6)


def test_no_square_is_kept_where_none_works():
    chequered = (torch.arange(4)[:, None] + torch.arange(4)) % 2
    assert squares(chequered.float().expand(3, 4, 4))[2] == []


def test_a_device_with_little_memory_finds_and_measures_the_same_square(monkeypatch):
    mark, forward = torch.ones(3, 4, 4), Planted.forward

    def cramped(self, pixels):
        if len(pixels) > 12:
            raise torch.OutOfMemoryError
        return forward(self, pixels)

    monkeypatch.setattr(Planted, "forward", cramped)
    model, images, (square,) = squares(mark)
    assert torch.allclose(square.trigger.apply(PIXELS)[PLACE], mark, atol=1e-6)
    assert evaluate(model, images, [square], 2).trigger_success == 1
