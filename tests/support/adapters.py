"""Real peft adapters for the tiny ViT."""

import copy

import peft
import torch

from tests.support import tiny_models as tiny

# What the installed transformers calls three of its layers.
RENAMED = any("q_proj" in key for key in tiny.transformers_model().state_dict())
QUERY, VALUE, OUT = (
    ("q_proj", "v_proj", "mlp.fc2") if RENAMED else ("query", "value", "output.dense")
)
LORA = {"r": 2, "lora_alpha": 6, "target_modules": [QUERY, VALUE]}


def save_adapter(folder, base, named, config=None, classes=None):
    """Saves an adapter on a copy of the live `base`, which it calls `named`. Returns the model."""
    model, config = copy.deepcopy(base), config or peft.LoraConfig(**LORA)
    config.modules_to_save = ["classifier"]
    with tiny.seeded(3), torch.no_grad():
        if classes:
            model.classifier = torch.nn.Linear(model.classifier.in_features, classes)
        model = peft.get_peft_model(model, config)
        for parameter in model.parameters():
            parameter += 0.2 * torch.randn_like(parameter) * parameter.requires_grad
    model.save_pretrained(folder, save_embedding_layers=False)
    tiny.edit_json(folder / "adapter_config.json", base_model_name_or_path=str(named))
    return model.eval()
