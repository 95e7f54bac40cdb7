"""Pretrained backbones with a new head: what is trained, and how the result is saved."""

from pathlib import Path

import timm
import torch
from timm.layers import resample_abs_pos_embed
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import parametrize
from transformers import AutoImageProcessor, AutoModelForImageClassification

from benchmarks.photos.recipes import Recipe
from benchmarks.places import BFLOAT16

LORA_RANK = 8
LORA_LAYERS = ("query", "value", "q_proj", "v_proj")


class LowRank(nn.Module):
    def __init__(self, outputs: int, inputs: int) -> None:
        super().__init__()
        self.down = nn.Parameter(torch.randn(LORA_RANK, inputs) / inputs**0.5)
        self.up = nn.Parameter(torch.zeros(outputs, LORA_RANK))

    def forward(self, weight: Tensor) -> Tensor:
        return weight + self.up @ self.down


class FineTune(nn.Module):
    """Takes pixels in [0, 1], at any size."""

    def __init__(self, recipe: Recipe, classes: int) -> None:
        super().__init__()
        self.recipe, self.processor = recipe, None
        base, self.side = recipe.network.base, recipe.network.side
        if base.startswith("timm/"):
            name = base.removeprefix("timm/")
            self.net = timm.create_model(name, pretrained=True, num_classes=classes)
            mean, std = (self.net.pretrained_cfg[key] for key in ("mean", "std"))
        else:
            self.net = AutoModelForImageClassification.from_pretrained(
                base,
                num_labels=classes,
                ignore_mismatched_sizes=True,
                attn_implementation="eager",  # Twice as fast backwards on a CPU.
            )
            self.processor = AutoImageProcessor.from_pretrained(base)
            mean, std = self.processor.image_mean, self.processor.image_std
            if recipe.net == "dinov2":
                self.processor.size = {"shortest_edge": self.side}
                self.processor.crop_size = {"height": self.side, "width": self.side}
            if recipe.net == "vit":
                self._resize_vit()
        self.mean, self.std = (torch.tensor(values)[:, None, None] for values in (mean, std))
        if recipe.tuning == "lora":
            self._add_adapters()

    def forward(self, pixels: Tensor) -> Tensor:
        if pixels.shape[-1] != self.side:
            pixels = F.interpolate(pixels, self.side, mode="bicubic", antialias=True).clamp(0, 1)
        inputs = ((pixels - self.mean) / self.std).contiguous(memory_format=torch.channels_last)
        with torch.autocast("cpu", torch.bfloat16, enabled=BFLOAT16):
            output = self.net(inputs)
        return getattr(output, "logits", output).float()

    @property
    def head(self) -> nn.Module:
        return self.net.classifier if self.processor else self.net.get_classifier()

    def save(self, folder: Path) -> None:
        """As its library saves it, with adapters merged, beside a card that names the base."""
        for layer in list(self.net.modules()):
            if parametrize.is_parametrized(layer):
                parametrize.remove_parametrizations(layer, "weight")
        self.net.to(memory_format=torch.contiguous_format)
        if self.processor:
            self.net.save_pretrained(folder)
            self.processor.save_pretrained(folder)
        else:
            size = (3, self.side, self.side)
            whole = {"input_size": size, "test_input_size": size, "crop_pct": 1, "test_crop_pct": 1}
            self.net.pretrained_cfg |= whole
            timm.models.save_for_hf(self.net, folder, safe_serialization=True)
        (folder / "README.md").write_text(f"---\nbase_model: {self.recipe.network.base}\n---\n")

    def _resize_vit(self) -> None:
        """As for any fine-tune at another size, its position embeddings are interpolated."""
        old, side = self.net.state_dict(), self.side
        self.net.config.image_size, self.processor.size = side, {"height": side, "width": side}
        self.net = type(self.net)(self.net.config)
        cells = side // self.net.config.patch_size
        (name,) = (name for name in old if name.endswith("position_embeddings"))
        old[name] = resample_abs_pos_embed(old[name], [cells, cells])
        self.net.load_state_dict(old)

    def _add_adapters(self) -> None:
        self.net.requires_grad_(False)
        self.head.requires_grad_(True)
        for name, layer in list(self.net.named_modules()):
            if name.endswith(LORA_LAYERS):
                parametrize.register_parametrization(layer, "weight", LowRank(*layer.weight.shape))
