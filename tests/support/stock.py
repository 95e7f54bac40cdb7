"""A saved timm model as timm itself loads it."""

from unittest.mock import patch

import timm
import torch
from safetensors.torch import load_file


def timm_folder(folder):
    """timm hands a folder's safetensors to `torch.load`, which older releases of torch refuse."""

    def load(path, *args, original=torch.load, **options):
        if str(path).endswith(".safetensors"):
            return load_file(path)
        return original(path, *args, **options)

    with patch("torch.load", load):
        return timm.create_model(f"local-dir:{folder}", pretrained=True)
