"""The pretrained models that fine-tunes of a transformers architecture usually start from.

`save_pretrained` does not record the base. These are guesses, which the weights must bear out.
"""

from torch import nn

# Model type, last width, blocks and patch size.
USUAL_BASES = {
    ("beit", 768, 12, 16): (
        "microsoft/beit-base-patch16-224-pt22k-ft22k",
        "microsoft/beit-base-patch16-224",
    ),
    ("convnext", 768, 18, 4): ("facebook/convnext-tiny-224",),
    ("convnextv2", 768, 18, 4): (
        "facebook/convnextv2-tiny-1k-224",
        "facebook/convnextv2-tiny-22k-224",
    ),
    ("deit", 768, 12, 16): ("facebook/deit-base-distilled-patch16-224",),
    ("dinov2", 384, 12, 14): ("facebook/dinov2-small",),
    ("dinov2", 768, 12, 14): ("facebook/dinov2-base",),
    ("dinov2", 1024, 24, 14): ("facebook/dinov2-large",),
    ("resnet", 512, 8, None): ("microsoft/resnet-18",),
    ("resnet", 512, 16, None): ("microsoft/resnet-34",),
    ("resnet", 2048, 16, None): ("microsoft/resnet-50",),
    ("resnet", 2048, 33, None): ("microsoft/resnet-101",),
    ("swin", 768, 12, 4): ("microsoft/swin-tiny-patch4-window7-224",),
    ("swinv2", 768, 12, 4): ("microsoft/swinv2-tiny-patch4-window8-256",),
    ("vit", 768, 12, 16): ("google/vit-base-patch16-224-in21k", "google/vit-base-patch16-224"),
    ("vit", 768, 12, 32): ("google/vit-base-patch32-224-in21k",),
    ("vit", 1024, 24, 16): ("google/vit-large-patch16-224-in21k", "google/vit-large-patch16-224"),
}


def usual_bases(module: nn.Module) -> tuple[str, ...]:
    """Hub ids."""
    config = getattr(module, "config", None)
    kind = getattr(config, "model_type", None)
    if all(kind != design[0] for design in USUAL_BASES):
        return ()
    values = vars(config)
    width = values.get("hidden_size") or values["hidden_sizes"][-1]
    blocks = sum(values["depths"]) if "depths" in values else values["num_hidden_layers"]
    own = kind, width, blocks, values.get("patch_size")
    return next((names for design, names in USUAL_BASES.items() if design == own), ())
