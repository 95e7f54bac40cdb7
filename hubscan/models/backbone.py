"""Loads a pretrained network for its features alone, whether or not it has a head."""

from dataclasses import replace

import torch
from torch import nn

from hubscan.hub.source import ModelSource
from hubscan.models.classifier import Classifier
from hubscan.models.files.config import library_of
from hubscan.models.libraries import support
from hubscan.models.load import load_stored, read


def load_backbone(source: ModelSource) -> Classifier:
    """A missing head is made up, so only the features mean anything."""
    stored = read(source).sets[0]
    config = stored.config | ({"num_classes": 2} if stored.config.get("num_classes") == 0 else {})
    library = support(library_of(config))
    skeleton = library.skeleton(config)
    state = library.in_module_scheme(skeleton, stored.state)
    name, head = [m for m in skeleton.named_modules() if isinstance(m[1], nn.Linear | nn.Conv2d)][
        -1
    ]
    if f"{name}.weight" not in state:
        draws = torch.Generator().manual_seed(0)
        made = {k: torch.randn(p.shape, generator=draws) for k, p in head.named_parameters(name)}
        stored = replace(stored, config=config, state=state | made)
    return load_stored(stored)
