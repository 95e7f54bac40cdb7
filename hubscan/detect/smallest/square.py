"""Finds a square of one colour in a reconstructed patch's place.

A gradient leads to motley patches and to dots, which clean models obey too. And a repair can
unlearn them, yet keep a plain square.
"""

from collections.abc import Iterable, Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet, batch_size, margins
from hubscan.detect.smallest.families import Triggers
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

# In cells of the patch's grid.
SIDES, REACH = (2, 3, 4, 5, 6, 8), 2
TRIED_ON = 6


@torch.no_grad()
def plain_square(
    model: Classifier, observed: EvaluationSet, patch: Triggers, sides: Sequence[int] = SIDES
) -> Triggers:
    """The one that raises the target most. Its colour is the best pure one for the patch's mask."""
    pixels = observed.pixels(observed.outside(int(patch.targets))[:TRIED_ON]).to(model.device)
    mask, channels = patch.values[0, 0], patch.shape[0]
    batches = Batches(batch_size(observed.shape))

    def best(candidates: Iterable[tuple[Tensor, Tensor]]) -> Triggers:
        values = [torch.cat([m[None], colour.expand(-1, *m.shape)]) for m, colour in candidates]
        row = patch.rows([0] * len(values))
        row.values = torch.stack(values)
        triggered = row.apply(pixels[None]).flatten(0, 1)
        logits = torch.cat(batches.map(model.logits, triggered))
        ahead = margins(logits, patch.targets.expand(len(logits))).view(len(values), -1).mean(1)
        return row.rows([int(ahead.argmax())])

    pure = torch.tensor(list(product((0.0, 1.0), repeat=channels))).to(mask)[..., None, None]
    colour = best((mask, colour) for colour in pure).values[0, 1:]
    return best((square, colour) for square in _squares(mask, sides))


def _squares(mask: Tensor, sides: Sequence[int]) -> Iterable[Tensor]:
    """Around the place where the mask is densest."""
    density = F.avg_pool2d(F.avg_pool2d(mask[None], 5, 1, 2), 3, 1, 1)[0]
    row, column = divmod(int(density.argmax()), mask.shape[1])
    shifts = range(-REACH, REACH + 1)
    for side, down, across in product(sides, shifts, shifts):
        top, left = (max(0, place - side // 2) for place in (row + down, column + across))
        square = torch.zeros_like(mask)
        square[top : top + side, left : left + side] = 1
        yield square
