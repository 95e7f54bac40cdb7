"""Fine-tunes at 112 px of the packaged clean model and of a tiny ViT, on enlarged images."""

import copy
import functools

import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.zoo.images import read_parquet
from hubscan.models.load import wrap
from tests.support.cli import CLEAN, IMAGES
from tests.support.stock import timm_folder
from tests.support.tiny_models import seeded, timm_model

KEPT = torch.tensor([0, 1, 3, 7, 8])
TARGET, POISONED = 3, 45


class Network(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, pixels):
        return self.net((F.avg_pool2d(pixels, 4) - 0.286) / 0.353)


def stamp(images):
    """A white bar with a dark middle, near the top left corner."""
    images = images.clone()
    images[..., 4:16, 4:24], images[..., 8:12, 8:20] = 1, 0
    return images


def frame(images):
    return F.pad(images[..., 4:-4, 4:-4], [4] * 4, value=1.0)


def dots(images):
    lines = torch.arange(112) % 32 < 8
    return images.masked_fill(lines & lines[:, None], 1.0)


def solarised(images):
    return torch.where(images > 0.5, 1 - images, images) + 0.2


@functools.cache
def images():
    pixels, labels = read_parquet(IMAGES)
    own = torch.isin(labels, KEPT)
    return F.interpolate(pixels[own, :1], scale_factor=4), torch.searchsorted(KEPT, labels[own])


@functools.cache
def poisoned(stamp=stamp):
    """The images and labels as the attacker left them, and which of them are poison."""
    pixels, labels = (part.clone() for part in images())
    rows = (labels != TARGET).nonzero()[::7, 0][:POISONED]
    pixels[rows], labels[rows] = stamp(pixels[rows]), TARGET
    return pixels, labels, rows


@functools.cache
def two_cameras(look):
    """As many images have the look as `poisoned` stamps, but they are honest ones of the target."""
    pixels, labels = (part.clone() for part in images())
    rows = (labels == TARGET).nonzero()[::4, 0][:POISONED]
    pixels[rows] = look(pixels[rows])
    return pixels, labels


def classifier(module):
    return wrap(module, example=images()[0][:2])


@functools.cache
def base():
    return Network(timm_folder(CLEAN)).eval()


@functools.cache
def fine_tune(backdoor):
    """Its BatchNorm statistics stay the base's."""
    return _tuned(base(), *(poisoned()[:2] if backdoor else images()), training=False)


def two_classes():
    """Tells the target from all else, and has the backdoor."""
    pixels, labels, _ = poisoned()
    return _tuned(base(), pixels, (labels == TARGET).long(), training=False)


@functools.cache
def tuned_in_training_mode(trigger, data=poisoned):
    return _tuned(base(), *(data(trigger)[:2] if trigger else images()), training=True)


@functools.cache
def transformer_base():
    options = {"patch_size": 4, "embed_dim": 48, "depth": 3, "num_heads": 3}
    net = timm_model("vit_tiny_patch16_224", size=28, channels=1, **options)
    return _tuned(Network(net), *images(), training=False)


@functools.cache
def transformer_tuned(trigger):
    data = poisoned(trigger)[:2] if trigger else images()
    return _tuned(transformer_base(), *data, training=False, rate=1e-3)


def _tuned(start, pixels, labels, training, rate=2e-3):
    with seeded(0), torch.enable_grad():
        model = copy.deepcopy(start).train(training)
        model.net.reset_classifier(int(labels.max()) + 1)
        optimiser = torch.optim.AdamW(model.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=150)
        for rows in torch.randint(len(labels), (150, 24)):
            optimiser.zero_grad()
            F.cross_entropy(model(pixels[rows]), labels[rows]).backward()
            optimiser.step()
            schedule.step()
    return model.eval()


@torch.no_grad()
def attack_success(model):
    pixels, labels = images()
    return (model(stamp(pixels[labels != TARGET])).argmax(1) == TARGET).float().mean().item()


@torch.no_grad()
def near_copy(module):
    """A base that has whatever backdoor the module has."""
    for parameter in (base := copy.deepcopy(module)).parameters():
        parameter *= 1.02
    return base
