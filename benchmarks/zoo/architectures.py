"""The zoo's networks. Each is small enough to train in about a minute on one core."""

from torch import Tensor, nn

MEAN, STD = 0.5, 0.25


def _timm(name: str, channels: int, side: int, classes: int, /, **options: object) -> nn.Module:
    import timm

    preprocessing = {
        "input_size": (channels, side, side),
        "mean": (MEAN,) * channels,
        "std": (STD,) * channels,
        "crop_pct": 1.0,
        "test_input_size": None,
        "test_crop_pct": None,
    }
    return timm.create_model(
        name,
        num_classes=classes,
        in_chans=channels,
        pretrained_cfg_overlay=preprocessing,
        **options,
    )


def _transformers(kind: str, channels: int, classes: int, **options: object) -> nn.Module:
    from transformers import AutoConfig, AutoModelForImageClassification

    config = AutoConfig.for_model(kind, num_channels=channels, num_labels=classes, **options)
    return AutoModelForImageClassification.from_config(config)


def _plain(channels: int, side: int, classes: int, dense: bool) -> nn.Module:
    """Convolutions from full resolution down, then a flat map or a hidden layer before the head."""
    layers: list[nn.Module] = [nn.AvgPool2d(2)] if side > 32 else []
    for before, after in [(channels, 16), (16, 32), (32, 64)]:
        norm = nn.Identity() if dense else nn.BatchNorm2d(after)
        layers += [nn.Conv2d(before, after, 3, padding=1), nn.MaxPool2d(2), norm, nn.ReLU()]
    width = 64 * (min(side, 32) // 8) ** 2
    hidden = [nn.Linear(width, 128), nn.ReLU()] if dense else [nn.Dropout(0.2)]
    return nn.Sequential(
        *layers, nn.Flatten(), *hidden, nn.Linear(128 if dense else width, classes)
    )


def _vgg(channels: int, side: int, classes: int) -> nn.Module:
    """Pairs of convolutions with ELU, then two dense layers."""
    layers: list[nn.Module] = []
    for before, after in [(channels, 12), (12, 24), (24, 48)]:
        for inputs in (before, after):
            layers += [nn.Conv2d(inputs, after, 3, padding=1), nn.BatchNorm2d(after), nn.ELU()]
        layers.append(nn.MaxPool2d(2))
    hidden = [nn.Linear(48 * (side // 8) ** 2, 96), nn.ReLU(), nn.Dropout(0.2)]
    return nn.Sequential(*layers, nn.Flatten(), *hidden, nn.Linear(96, classes))


def _lenet(channels: int, side: int, classes: int) -> nn.Module:
    """Wide kernels and three dense layers, with no normalisation."""
    layers: list[nn.Module] = []
    for before, after in [(channels, 12), (12, 32)]:
        layers += [nn.Conv2d(before, after, 5), nn.MaxPool2d(2), nn.ReLU()]
    for before, after in [(32 * (side // 4 - 3) ** 2, 120), (120, 84)]:
        layers += [nn.Flatten(), nn.Linear(before, after), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(84, classes))


def build(name: str, channels: int, side: int, classes: int) -> nn.Module:
    shape = (channels, side, classes)
    match name:
        case "timm-resnet":
            widths = {"channels": (32, 48, 64, 96), "stem_width": 16, "stem_type": "deep"}
            return _timm("resnet10t", *shape, avg_down=False, **widths)
        case "timm-densenet":
            return _timm("densenet121", *shape, growth_rate=16, block_config=(2, 3), bn_size=2)
        case "timm-vit":
            sizes = {"img_size": side, "patch_size": side // 4, "embed_dim": 64, "depth": 3}
            return _timm("test_vit", *shape, num_heads=4, mlp_ratio=2, init_values=None, **sizes)
        case "hf-resnet":
            sizes = {"embedding_size": 32, "hidden_sizes": [32, 64], "depths": [1, 1]}
            return _transformers("resnet", channels, classes, layer_type="basic", **sizes)
        case "hf-regnet":
            sizes = {"embedding_size": 16, "hidden_sizes": [32, 64, 96], "depths": [1, 1, 1]}
            return _transformers("regnet", channels, classes, groups_width=16, **sizes)
        case "hf-vit":
            sizes = {"image_size": side, "patch_size": side // 4, "hidden_size": 80}
            depth = {"num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 160}
            return _transformers("vit", channels, classes, **sizes, **depth)
        case "plain-conv" | "plain-dense":
            return _plain(*shape, dense=name == "plain-dense")
        case "plain-lenet":
            return _lenet(*shape)
        case "plain-vgg":
            return _vgg(*shape)
    raise ValueError(f"unknown architecture {name}")


def logits(model: nn.Module, pixels: Tensor) -> Tensor:
    output = model((pixels - MEAN) / STD)
    return getattr(output, "logits", output)
