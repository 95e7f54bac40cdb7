"""Tiny, real timm and transformers classifiers, live or saved as their libraries save them.

Heads are randomised, because a zero head agrees with any reconstruction of it.
"""

import json
from contextlib import contextmanager
from pathlib import Path

import torch

TIMM_OPTIONS = {
    "resnet10t": {"channels": (8, 8, 16, 16), "stem_width": 8},
    "vit_tiny_patch16_224": {"patch_size": 8, "embed_dim": 24, "depth": 1, "num_heads": 2},
}
TRANSFORMERS_OPTIONS = {
    "vit": {
        "patch_size": 8,
        "hidden_size": 16,
        "intermediate_size": 32,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
    },
    "resnet": {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1]},
}


@contextmanager
def seeded(seed):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def randomise_heads(model, num_classes):
    """Gives every layer with `num_classes` outputs random weights, and returns the model."""
    for layer in model.modules():
        if (
            isinstance(layer, torch.nn.Linear | torch.nn.Conv2d)
            and len(layer.weight) == num_classes
        ):
            for parameter in layer.parameters():
                torch.nn.init.normal_(parameter, std=0.5)
    return model


def timm_model(architecture="resnet10t", *, num_classes=10, size=32, channels=3, seed=0, **options):
    """A live timm model that takes `size` px images uncropped. Other architectures work too."""
    import timm

    options = TIMM_OPTIONS.get(architecture, {}) | options
    if architecture.startswith(("vit_", "deit_")):
        options["img_size"] = size
    with seeded(seed):
        model = timm.create_model(
            architecture, num_classes=num_classes, in_chans=channels, **options
        )
        randomise_heads(model, num_classes)
    if not hasattr(model, "_model_args"):  # Older releases of timm do not record them.
        model.given_args = options | {"in_chans": channels, "num_classes": num_classes}
    config = model.pretrained_cfg
    config.update(input_size=(channels, size, size), crop_pct=1.0, num_classes=num_classes)
    config.update(mean=config["mean"][:channels], std=config["std"][:channels])
    config.pop("test_input_size", None)
    config.pop("test_crop_pct", None)
    return model.eval()


def save_timm(folder, model=None, *, labels=None, safetensors=True, **options):
    """Saves `model`, or `timm_model(**options)`. `safetensors` is True, False or "both"."""
    from timm.models._hub import save_for_hf

    if labels:
        options.setdefault("num_classes", len(labels))
    model = timm_model(**options) if model is None else model
    save_for_hf(
        model,
        str(folder),
        model_args=getattr(model, "given_args", None),
        model_config={"label_names": list(labels)} if labels else None,
        safe_serialization=safetensors,
    )
    return Path(folder)


def transformers_model(
    model_type="vit", *, num_classes=10, size=32, labels=None, seed=0, **options
):
    """A live transformers model; `model_type` is "vit" or "resnet"."""
    from transformers import AutoConfig, AutoModelForImageClassification

    names = list(labels or (f"LABEL_{index}" for index in range(num_classes)))
    config = AutoConfig.for_model(
        model_type,
        image_size=size,
        id2label=dict(enumerate(names)),
        label2id={name: index for index, name in enumerate(names)},
        **TRANSFORMERS_OPTIONS[model_type] | options,
    )
    with seeded(seed):
        model = AutoModelForImageClassification.from_config(config)
        return randomise_heads(model, len(names)).eval()


def image_processor(size=32):
    from transformers import ViTImageProcessor

    return ViTImageProcessor(size={"height": size, "width": size})


def save_transformers(folder, model=None, *, dtype=None, max_shard_size="1GB", **options):
    """Saves `model`, or `transformers_model(**options)`, with a processor. "10KB" gives shards."""
    model = transformers_model(**options) if model is None else model
    if dtype:
        model = model.to(dtype)
    model.save_pretrained(folder, max_shard_size=max_shard_size)
    image_processor(model.config.image_size).save_pretrained(folder)
    return Path(folder)


def save_timm_wrapper(folder, labels=("cat", "dog", "bird")):
    """A timm model as transformers saves it."""
    from transformers import TimmWrapperConfig, TimmWrapperForImageClassification

    config = TimmWrapperConfig.from_dict(
        {
            "architecture": "resnet10t",
            "model_args": TIMM_OPTIONS["resnet10t"],
            "label_names": list(labels),
            "num_classes": len(labels),
            "pretrained_cfg": timm_model(num_classes=len(labels)).pretrained_cfg,
        }
    )
    with seeded(0):
        model = randomise_heads(TimmWrapperForImageClassification(config), len(labels))
    model.save_pretrained(folder)
    return Path(folder)


def edit_json(path, **changes):
    """Sets top-level keys of a JSON file; None removes one."""
    content = json.loads(path.read_text()) | changes
    kept = {key: value for key, value in content.items() if changes.get(key, 0) is not None}
    path.write_text(json.dumps(kept))
