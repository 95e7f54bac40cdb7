"""A copy of a fine-tune that keeps only what honest images could have taught it.

A layer's change from the base is a sum over the tokens that it was trained on. The copy keeps that
change in the input directions which honest tokens fill, and goes back to the base in the others.
An accidental trigger uses what the task taught, and carries over. A planted one mostly does not.
"""

import torch
from torch import Tensor, nn

from hubscan.detect.layers import inputs_of, places
from hubscan.detect.runner import Runner
from hubscan.models.classifier import Classifier

# A direction with this share of the mean energy keeps half of its change.
PENALTY = 0.3
MOST_TOKENS_OF_A_BATCH = 1000


@torch.no_grad()
def projected(model: Classifier, base: Classifier, honest: Tensor) -> Classifier:
    """Both must have their layers as they were trained, with nothing folded into them."""
    copy, old = model.copy(share_weights=True), dict(base.module.named_modules())
    tuned = {
        layer: old[name].weight
        for name, layer in copy.module.named_modules()
        if isinstance(layer, nn.Linear | nn.Conv2d)
        and getattr(layer, "groups", 1) == 1
        and not layer.weight.equal(old[name].weight)
    }
    moments: dict[nn.Module, Tensor] = {}

    def add(layer: nn.Module, values: Tensor) -> None:
        tokens = places(layer, values).flatten(0, 1).float()
        tokens = tokens[:: max(1, len(tokens) // MOST_TOKENS_OF_A_BATCH)]
        moments[layer] = moments.get(layer, 0) + tokens.T @ tokens

    with inputs_of(tuned, add):
        Runner(copy, honest.shape).forward(honest)
    for layer, start in tuned.items():
        if layer in moments:
            layer.weight.data = layer.weight - _unused(layer.weight - start, moments.pop(layer))
    return copy


def _unused(change: Tensor, moments: Tensor) -> Tensor:
    """The part of a change that these inputs hardly reach. A kernel is taken place by place."""
    penalty = PENALTY * moments.diagonal().mean() + 1e-12
    moments.diagonal().add_(penalty)
    by_input = change.movedim(1, 0)
    solved = torch.cholesky_solve(by_input.flatten(1).float(), torch.linalg.cholesky(moments))
    return (penalty * solved).view(by_input.shape).movedim(0, 1)
