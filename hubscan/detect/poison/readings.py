"""What a network sees in each image: its content, and its texture at a few depths."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hubscan.detect.layers import first_inputs
from hubscan.detect.runner import Runner
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

Readings = list[Tensor]
"""The last features, the fine pattern of the pixels, then one for each band. A row an image."""

BANDS = ((0.06, 0.15, 0.25), (0.35, 0.45, 0.55), (0.65,))
"""The layers that are read together, as shares of the depth."""
MOST_CHANNELS, PATTERN_SIDE, PATTERN_LENGTH = 128, 128, 1024
SIGNS = (
    2.0 * torch.randint(2, (3 * PATTERN_SIDE**2,), generator=torch.Generator().manual_seed(0)) - 1
)
BATCH = 8


class Reader:
    def __init__(self, network: Classifier) -> None:
        self.network, self.batches = network, Batches(BATCH)
        self.bands = _bands(network)

    @torch.no_grad()
    def __call__(self, pixels: Tensor) -> Readings:
        parts = self.batches.map(self._read, pixels)
        return [torch.cat(part) for part in zip(*parts, strict=True)]

    def _read(self, pixels: Tensor) -> Readings:
        layers = {layer for band in self.bands for layer in band}
        with _inputs(layers, len(pixels), _statistics) as seen:
            features = self.network.forward(fitted(pixels, self.network))[0]
        bands = (torch.cat([seen[layer] for layer in band], 1) for band in self.bands)
        found = (features, _pattern(pixels.cpu()), *bands)
        return [values.to("cpu", torch.bfloat16) for values in found]


def outputs(model: Classifier, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """A model's features and logits for whole images."""
    features, logits = Runner(model, model.probe.shape).forward(fitted(pixels, model))
    return features, logits


def put(readings: Readings, rows: Tensor, parts: Readings, total: int) -> Readings:
    """Fills in some rows. Joining the parts at the end would take twice the memory."""
    readings = readings or [part.new_zeros(total, part.shape[1]) for part in parts]
    for whole, part in zip(readings, parts, strict=True):
        whole[rows] = part
    return readings


def fitted(pixels: Tensor, network: Classifier) -> Tensor:
    """The whole image at the network's size: a crop could cut off a trigger."""
    channels, size = network.preprocessing.channels, network.probe.shape[2:]
    pixels = pixels.to(network.device)
    if pixels.shape[2:] != size:
        pixels = F.interpolate(pixels, size, mode="bilinear", antialias=True)
    return pixels.mean(1, keepdim=True) if channels == 1 else pixels.expand(-1, 3, -1, -1)


def _pattern(pixels: Tensor) -> Tensor:
    """The fine detail at even contrast, hashed. A faint blend adds the same to every image's."""

    def blurred(values: Tensor) -> Tensor:
        return F.interpolate(F.avg_pool2d(values, 4), PATTERN_SIDE, mode="bilinear")

    pixels = F.interpolate(pixels, PATTERN_SIDE, mode="bilinear", antialias=True)
    detail = pixels.expand(-1, 3, -1, -1) - blurred(pixels)
    detail /= blurred(detail.abs().mean(1, keepdim=True)) + 0.01
    return (detail.flatten(1) * SIGNS).view(len(pixels), -1, PATTERN_LENGTH).sum(1)


def _statistics(places: Tensor) -> Tensor:
    places = places[..., :MOST_CHANNELS].float()
    mean = places.mean(1)
    deviation = (places - mean[:, None]).square_().mean(1).sqrt()
    return torch.cat([mean, deviation, places.amax(1), places.amin(1)], 1)


@torch.no_grad()
def _bands(network: Classifier) -> list[list[nn.Module]]:
    """Of the convolutions and dense layers that see many places of each image."""
    layers = [m for m in network.module.modules() if isinstance(m, nn.Conv2d | nn.Linear)]
    probe, shapes = fitted(network.probe, network), []
    for pixels in (probe[:1], probe):
        with _inputs(layers, 1, lambda places: places.shape[1]) as seen:
            network.forward(pixels)
        shapes.append(seen)
    one, two = shapes
    usable = [layer for layer, places in one.items() if places > 1 and two.get(layer) == 2 * places]
    usable = usable or list(one)
    return [[*dict.fromkeys(usable[int(at * len(usable))] for at in band)] for band in BANDS]


def _inputs(
    layers: Iterable[nn.Module], images: int, keep: Callable[[Tensor], object]
) -> AbstractContextManager[dict]:
    """What `keep` makes of each layer's first input, given as (images, places, channels)."""

    def by_image(layer: nn.Module, values: Tensor) -> object:
        values = values if isinstance(layer, nn.Linear) else values.movedim(-3, -1)
        return keep(values.reshape(images, -1, values.shape[-1]))

    return first_inputs(layers, by_image)
