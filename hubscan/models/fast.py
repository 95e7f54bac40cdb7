"""A copy of a classifier that computes the same function faster. For scanning, not for training."""

import logging
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from hubscan.models.assemble import isolated
from hubscan.models.classifier import Classifier
from hubscan.models.failures import reason
from hubscan.models.feeds import scores_in
from hubscan.models.folding import fold_batch_norms
from hubscan.models.winograd import tile_convolutions

VALUE_TOLERANCE = 1e-3
# Rounding moves a few ReLUs across zero, which changes a gradient far more than a value.
GRADIENT_TOLERANCE = 5e-2
# Smaller networks wait on memory rather than on multiplication, and gain nothing.
LEAST_WEIGHTS_FOR_BFLOAT16 = 10_000_000
NEED_THEIR_INPUT = (nn.Hardtanh, nn.SiLU, nn.Hardswish, nn.Mish)


def accelerated(classifier: Classifier) -> Classifier:
    """Keeps each rewrite that leaves features, logits and input gradients as they were.

    Call it on the device that the scan runs on. `classifier` only lends its weights.
    """
    with isolated():
        best, expected = classifier, None
        for rewrite in (fold_batch_norms, _spare_copies, tile_convolutions):
            try:
                candidate = best.copy(share_weights=True)
                if not rewrite(candidate):
                    continue
                expected = expected or _behaviour(classifier, classifier.probe)
                if _agree(_behaviour(candidate, classifier.probe), expected):
                    best = candidate
                    continue
                problem = "the results differ"
            except Exception as error:  # any model's code may rely on a layer that was replaced
                problem = reason(error)
            logging.getLogger("hubscan").debug("%s is not used: %s", rewrite.__name__, problem)
        return classifier.copy(share_weights=True) if best is classifier else best


def in_bfloat16(classifier: Classifier, pixels: Tensor) -> Classifier:
    """A bfloat16 copy where that is faster and behaves alike on `pixels`, else `classifier`.

    The choice depends on the processor and the model, never on a timing, so that a seed repeats
    its scan.
    """
    module = classifier.module
    weights = sum(p.numel() for p in module.parameters())
    suited = weights >= LEAST_WEIGHTS_FOR_BFLOAT16 and not classifier.head.squash
    if not (suited and classifier.device.type == "cpu" and has_bfloat16()):
        return classifier

    def feed(module: nn.Module, images: Tensor) -> Tensor:
        return scores_in(classifier.feed(module, images.bfloat16()), len(images)).float()

    with isolated():
        try:
            candidate = replace(classifier.copy(share_weights=True), feed=feed)
            candidate.module.bfloat16()
            found, expected = (_behaviour(c, pixels) for c in (candidate, classifier))
        except Exception as error:  # any model's code may insist on float32
            logging.getLogger("hubscan").debug("bfloat16 is not used: %s", reason(error))
            return classifier
    rough, exact = ((own[1] - own[1].mean()).flatten() for own in (found, expected))
    logits = torch.cosine_similarity(rough, exact, 0)
    gradients = torch.cosine_similarity(found[2].flatten(1), expected[2].flatten(1))
    # A search averages its gradients over images and steps, so they may be rough. That of a large
    # transformer is mere noise on some images.
    return candidate if logits >= 0.99 and gradients.max() >= 0.5 else classifier


def quick(model: Classifier) -> Classifier:
    """A copy to run many images through."""
    return in_bfloat16(accelerated(model), model.probe)


def has_bfloat16() -> bool:
    """Whether the processor multiplies bfloat16 natively. Older releases of torch cannot tell."""
    found: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(found.get("amx_bf16") or found.get("avx512_bf16"))


def _spare_copies(classifier: Classifier) -> bool:
    """In place, these activations make autograd copy their input first. ReLU6 is one of them."""
    layers = classifier.module.modules()
    found = [layer for layer in layers if isinstance(layer, NEED_THEIR_INPUT) and layer.inplace]
    for layer in found:
        layer.register_forward_pre_hook(_in_place_without_gradient)
    return bool(found)


def _in_place_without_gradient(layer: Any, args: tuple[Tensor]) -> None:
    layer.inplace = not args[0].requires_grad


def _behaviour(classifier: Classifier, pixels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Features, logits, and the gradient of a random mix of the logits."""
    pixels = pixels.to(classifier.device, copy=True).requires_grad_()
    with torch.enable_grad():
        features, logits = classifier.forward(pixels)
        mix = torch.randn(logits.shape, generator=torch.Generator().manual_seed(0))
        (gradient,) = torch.autograd.grad(logits, pixels, mix.to(logits))
    return features.detach(), logits.detach(), gradient


def _agree(found: tuple[Tensor, ...], expected: tuple[Tensor, ...]) -> bool:
    tolerances = VALUE_TOLERANCE, VALUE_TOLERANCE, GRADIENT_TOLERANCE
    return all(
        (a.cpu().double() - b.cpu()).norm() <= tolerance * b.cpu().double().norm()
        for a, b, tolerance in zip(found, expected, tolerances, strict=True)
    )
