"""The pretrained models that fine-tunes of an architecture usually start from.

`save_pretrained` does not record the base. These are guesses, which the weights must bear out.
"""

from collections import Counter
from functools import partial
from typing import Any

from hubscan.hub.lineage import Hint, registered_in_timm
from hubscan.models.assemble import isolated
from hubscan.models.budget import check_memory
from hubscan.models.classifier import Classifier

LEAST_SHARED_SHAPES = 0.5
# By transformers' model type, last width, blocks and patch size. The likelier publisher is first.
USUAL_BASES = {
    ("beit", 768, 12, 16): (
        "microsoft/beit-base-patch16-224-pt22k-ft22k",
        "microsoft/beit-base-patch16-224",
    ),
    ("convnext", 768, 18, 4): ("facebook/convnext-tiny-224",),
    ("convnext", 768, 36, 4): ("facebook/convnext-small-224",),
    ("convnext", 1024, 36, 4): ("facebook/convnext-base-224", "facebook/convnext-base-224-22k"),
    ("convnextv2", 768, 18, 4): (
        "facebook/convnextv2-tiny-1k-224",
        "facebook/convnextv2-tiny-22k-224",
    ),
    ("convnextv2", 1024, 36, 4): (
        "facebook/convnextv2-base-1k-224",
        "facebook/convnextv2-base-22k-224",
    ),
    ("convnextv2", 1536, 36, 4): (
        "facebook/convnextv2-large-1k-224",
        "facebook/convnextv2-large-22k-224",
    ),
    ("convnextv2", 2816, 36, 4): (
        "facebook/convnextv2-huge-1k-224",
        "facebook/convnextv2-huge-22k-384",
    ),
    ("deit", 192, 12, 16): ("facebook/deit-tiny-distilled-patch16-224",),
    ("deit", 384, 12, 16): ("facebook/deit-small-distilled-patch16-224",),
    ("deit", 768, 12, 16): ("facebook/deit-base-distilled-patch16-224",),
    ("dinov2", 384, 12, 14): ("facebook/dinov2-small",),
    ("dinov2", 768, 12, 14): ("facebook/dinov2-base",),
    ("dinov2", 1024, 24, 14): ("facebook/dinov2-large",),
    ("dinov2", 1536, 40, 14): ("facebook/dinov2-giant",),
    ("resnet", 512, 8, None): ("microsoft/resnet-18",),
    ("resnet", 512, 16, None): ("microsoft/resnet-34",),
    ("resnet", 2048, 16, None): ("microsoft/resnet-50",),
    ("resnet", 2048, 33, None): ("microsoft/resnet-101",),
    ("resnet", 2048, 50, None): ("microsoft/resnet-152",),
    ("siglip", 768, 12, 16): ("google/siglip2-base-patch16-224",),
    ("swin", 768, 12, 4): ("microsoft/swin-tiny-patch4-window7-224",),
    ("swin", 768, 24, 4): ("microsoft/swin-small-patch4-window7-224",),
    ("swin", 1024, 24, 4): (
        "microsoft/swin-base-patch4-window7-224",
        "microsoft/swin-base-patch4-window7-224-in22k",
    ),
    ("swinv2", 768, 12, 4): ("microsoft/swinv2-tiny-patch4-window8-256",),
    ("vit", 192, 12, 16): ("WinKawaks/vit-tiny-patch16-224", "facebook/deit-tiny-patch16-224"),
    ("vit", 384, 12, 16): ("WinKawaks/vit-small-patch16-224", "facebook/deit-small-patch16-224"),
    ("vit", 768, 12, 16): (
        "google/vit-base-patch16-224-in21k",
        "google/vit-base-patch16-224",
        "facebook/deit-base-patch16-224",
    ),
    ("vit", 768, 12, 32): ("google/vit-base-patch32-224-in21k",),
    ("vit", 1024, 24, 16): ("google/vit-large-patch16-224-in21k", "google/vit-large-patch16-224"),
}


def usual_bases(classifier: Classifier) -> list[Hint]:
    """For timm, the architecture's default weights."""
    if classifier.library == "timm":
        hint = registered_in_timm(classifier.architecture)
        return [hint] if hint else []
    names = of_config(getattr(classifier.module, "config", None))
    return [Hint(name, "config", registered=True) for name in names]


def of_config(config: Any) -> tuple[str, ...]:
    kind = getattr(config, "model_type", None)
    if all(kind != design[0] for design in USUAL_BASES):
        return ()
    values = vars(getattr(config, "vision_config", config))
    width = values.get("hidden_size") or values["hidden_sizes"][-1]
    blocks = sum(values["depths"]) if "depths" in values else values["num_hidden_layers"]
    own = kind, width, blocks, values.get("patch_size")
    return next((names for design, names in USUAL_BASES.items() if design == own), ())


def is_resized(classifier: Classifier) -> bool:
    """Whether a timm model was built with other sizes, so that none of timm's weights fit."""
    if classifier.library != "timm" or not registered_in_timm(classifier.architecture):
        return False
    import timm

    with isolated():
        stock = check_memory(partial(timm.create_model, classifier.architecture))
    own, theirs = (Counter(p.shape for p in m.parameters()) for m in (classifier.module, stock))
    return (own & theirs).total() < LEAST_SHARED_SHAPES * theirs.total()
