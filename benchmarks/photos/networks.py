"""Pretrained backbones with a new head: what is trained, and how the result is saved."""

from pathlib import Path

import timm
import torch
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
    """Takes pixels in [0, 1]."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe, self.processor = recipe, None
        if recipe.base.startswith("timm/"):
            name = recipe.base.removeprefix("timm/")
            self.net = timm.create_model(name, pretrained=True, num_classes=recipe.classes)
            mean, std = (self.net.pretrained_cfg[key] for key in ("mean", "std"))
        else:
            self.net = AutoModelForImageClassification.from_pretrained(
                recipe.base,
                num_labels=recipe.classes,
                ignore_mismatched_sizes=True,
                attn_implementation="eager",  # Twice as fast backwards, in bfloat16 on a CPU.
            )
            self.processor = AutoImageProcessor.from_pretrained(recipe.base)
            mean, std = self.processor.image_mean, self.processor.image_std
            self._resize(recipe.side)
        self.mean, self.std = (torch.tensor(values)[:, None, None] for values in (mean, std))

    def forward(self, pixels: Tensor) -> Tensor:
        inputs = ((pixels - self.mean) / self.std).contiguous(memory_format=torch.channels_last)
        with torch.autocast("cpu", torch.bfloat16, enabled=BFLOAT16):
            output = self.net(inputs)
        return getattr(output, "logits", output).float()

    @property
    def head(self) -> nn.Module:
        return self.net.classifier if self.processor else self.net.fc

    def thaw(self) -> None:
        """Freezes the layers that the recipe does not tune, and adds its adapters."""
        self.net.requires_grad_(False)
        for part in self._tuned():
            part.requires_grad_(True)
        tuning = self.recipe.tuning
        for name, layer in list(self.net.named_modules()) if tuning == "lora" else ():
            if name.endswith(LORA_LAYERS):
                parametrize.register_parametrization(layer, "weight", LowRank(*layer.weight.shape))

    def train_tuned(self) -> None:
        """With the twist `frozen`, BatchNorm keeps the base's statistics."""
        self.eval()
        for part in self._tuned():
            part.train(self.recipe.tuning != "imagenet" and "frozen" not in self.recipe.twists)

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
            size = (3, self.recipe.side, self.recipe.side)
            whole = {"input_size": size, "test_input_size": size, "crop_pct": 1, "test_crop_pct": 1}
            self.net.pretrained_cfg |= whole
            timm.models.save_for_hf(self.net, folder, safe_serialization=True)
        (folder / "README.md").write_text(f"---\nbase_model: {self.recipe.base}\n---\n")

    def _tuned(self) -> list[nn.Module]:
        tuned = {"full": [self.net], "last": self._last_blocks(), "imagenet": self._last_blocks()}
        return [self.head, *tuned.get(self.recipe.tuning, ())]

    def _last_blocks(self) -> list[nn.Module]:
        if not self.processor:
            return [self.net.layer3, self.net.layer4]
        blocks = next(m for m in self.net.modules() if isinstance(m, nn.ModuleList))
        return list(blocks[-4:] if self.recipe.transformer else blocks[-2:])

    def _resize(self, side: int) -> None:
        if self.recipe.net != "vit":
            self.processor.size = {"shortest_edge": side}
            self.processor.crop_size = {"height": side, "width": side}
            self.processor.crop_pct = 1.0
            return
        self.processor.size = {"height": side, "width": side}
        embeddings = self.net.vit.embeddings
        first, grid = embeddings.position_embeddings.detach().tensor_split([1], 1)
        grid = F.interpolate(grid.mT.unflatten(2, (14, 14)), side // 16, mode="bicubic")
        embeddings.position_embeddings = nn.Parameter(torch.cat([first, grid.flatten(2).mT], 1))
        self.net.config.image_size = side
        embeddings.image_size = embeddings.patch_embeddings.image_size = (side, side)
