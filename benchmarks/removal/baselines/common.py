"""The budget, the training loop and the view of a layer's neurons that the baselines share."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hubscan.models.classifier import Classifier
from hubscan.repair import latent
from hubscan.repair.training import cosine

# Forward and backward passes of one batch that a method may spend: 8 epochs over 1,500 images.
PASSES = 192


@dataclass(frozen=True)
class Data:
    """`target` is the true one. Only the paper's variants and hubscan are told it."""

    images: Tensor
    labels: Tensor
    target: int
    passes: int = PASSES
    size: int = latent.BATCH

    def batch(self) -> tuple[Tensor, Tensor]:
        rows = torch.randperm(len(self.labels))[: self.size]
        return self.images[rows], self.labels[rows]


def plain_loss(model: Classifier, images: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(model.logits(images), labels)


def fine_tune(
    model: Classifier,
    data: Data,
    steps: int | None = None,
    loss: Callable[[Classifier, Tensor, Tensor], Tensor] = plain_loss,
    after_step: Callable[[], object] = lambda: None,
) -> None:
    """SGD as the latent paper sets it for every method."""
    steps = data.passes if steps is None else steps
    parameters = list(model.module.requires_grad_().parameters())
    optimiser = torch.optim.SGD(parameters, latent.LEARNING_RATE, momentum=latent.MOMENTUM)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, partial(cosine, steps=steps))
    with latent.batch_statistics(model):
        for _ in range(steps):
            optimiser.zero_grad()
            loss(model, *data.batch()).backward()
            optimiser.step()
            schedule.step()
            with torch.no_grad():
                after_step()


def unlearn(model: Classifier, data: Data, most_steps: int) -> tuple[Classifier, int]:
    """A copy trained by gradient ascent until it is near chance, and the steps that took."""
    copy = model.copy()
    optimiser = torch.optim.SGD(copy.module.requires_grad_().parameters(), 0.01, momentum=0.9)
    for step in range(1, most_steps + 1):  # noqa: B007
        images, labels = data.batch()
        logits = copy.logits(images)
        if (logits.argmax(1) == labels).float().mean() <= 1 / model.num_classes + 0.1:
            break
        optimiser.zero_grad()
        (-F.cross_entropy(logits, labels)).backward()
        nn.utils.clip_grad_norm_(copy.module.parameters(), 1.0)
        optimiser.step()
    copy.module.requires_grad_(False)
    return copy, step


def head(model: Classifier) -> nn.Linear:
    return model.module.get_submodule(model.head.branches[0].terms[0].layer)


def hidden_layers(model: Classifier) -> list[nn.Conv2d | nn.Linear]:
    layers = model.module.modules()
    return [m for m in layers if isinstance(m, nn.Conv2d | nn.Linear) and m is not head(model)]


def neuron_layers(model: Classifier) -> list[nn.Module]:
    """The pruning papers mask BatchNorm. Without any, the layers' own outputs stand in."""
    norms = [m for m in model.module.modules() if isinstance(m, nn.BatchNorm2d)]
    return norms or hidden_layers(model)


@contextmanager
def scaled(layers: list[nn.Module], factors: Callable[[], Tensor]) -> Iterator[None]:
    """Multiplies each neuron's output by its entry of `factors()`."""
    sizes = [len(layer.weight) for layer in layers]

    def scale(place: int, layer: nn.Module, _: tuple, output: Tensor) -> Tensor:
        factor = factors().split(sizes)[place]
        return output * (factor if isinstance(layer, nn.Linear) else factor[:, None, None])

    with ExitStack() as stack:
        for place, layer in enumerate(layers):
            stack.enter_context(layer.register_forward_hook(partial(scale, place)))
        yield


@torch.no_grad()
def prune(layers: list[nn.Module], doomed: Tensor) -> None:
    for layer, rows in zip(layers, doomed.split([len(m.weight) for m in layers]), strict=True):
        layer.weight[rows] = 0
        if layer.bias is not None:
            layer.bias[rows] = 0


@torch.no_grad()
def features(model: Classifier, data: Data) -> Tensor:
    return torch.cat([model.forward(batch)[0] for batch in data.images.split(100)])


def prune_features(model: Classifier, scores: Tensor) -> Callable[[], object]:
    """Cuts the fifth of the latent features that score highest. The result cuts them again."""
    doomed = scores.topk(len(scores) // 5).indices
    cut = partial(head(model).weight.data.index_fill_, 1, doomed, 0)
    cut()
    return cut
