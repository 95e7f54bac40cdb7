"""Makes a Classifier of a module, and refuses modules that no scan could judge."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hubscan.errors import ModelError
from hubscan.models import limits
from hubscan.models.classifier import Classifier, Library
from hubscan.models.failures import explained, listed
from hubscan.models.feeds import Feed, feed_directly, scores_in
from hubscan.models.labels import Labels, both_sides, indices
from hubscan.models.preprocessing import Preprocessing
from hubscan.models.tracing import trace_head


@dataclass(frozen=True)
class Parts:
    """What its library tells about a model."""

    library: Library
    architecture: str
    preprocessing: Preprocessing
    labels: Callable[[int], Labels | None] = lambda _: None
    """The names of that many classes."""
    feed: Feed = feed_directly
    multi_label: bool = False
    notes: tuple[str, ...] = ()


@contextmanager
def isolated() -> Iterator[None]:
    """Keeps the caller's random state from building a model, and its grad mode from tracing one."""
    with (
        torch.random.fork_rng(devices=[]),
        torch.inference_mode(False),
        torch.autocast("cpu", enabled=False),
    ):
        yield


def assemble(module: nn.Module, parts: Parts, size: tuple[int, int] | None = None) -> Classifier:
    """Takes over `module`. `size` is needed where the preprocessing has none."""
    module.float().requires_grad_(False)
    module.eval()
    _check_finite(module)
    preprocessing = parts.preprocessing
    shape = (preprocessing.channels, *(preprocessing.size or size or ()))
    probe = torch.rand(2, *shape, generator=torch.Generator().manual_seed(0))
    pixels = probe.to(next(module.parameters()).device)

    def run() -> Tensor:
        return scores_in(parts.feed(module, preprocessing.normalise(pixels)), len(pixels))

    shown = " x ".join(map(str, shape))
    with explained(f"The model fails on images of {shown}", "Check its input size and channels."):
        with torch.no_grad():
            expected = run()
        classes = expected.shape[1]
        limits.check_classes(classes)
        named = parts.labels(classes)
        labels = both_sides(named) if classes == 1 else named or indices(classes)
        head = trace_head(module, run, classes)
    classifier = Classifier(
        module=module,
        library=parts.library,
        architecture=parts.architecture,
        labels=labels.names,
        label_origin=labels.origin,
        preprocessing=preprocessing,
        feed=parts.feed,
        head=head,
        probe=probe,
        multi_label=parts.multi_label and classes > 1,
        notes=parts.notes,
    )
    _check_head(classifier.affine()[0])
    _choose_layout(classifier, pixels, head.per_class(expected))
    classifier.verify(pixels)
    return classifier


def _check_finite(module: nn.Module) -> None:
    """Buffers may hold infinity: attention masks do."""
    broken = [name for name, tensor in module.named_parameters() if not tensor.isfinite().all()]
    broken += [name for name, tensor in module.named_buffers() if tensor.isnan().any()]
    if broken:
        raise ModelError(
            f"The weights hold NaN or infinity ({listed(broken)}). They are damaged or the "
            "training diverged; scan an intact checkpoint."
        )


def _check_head(weight: Tensor) -> None:
    if (weight == weight[0]).all():
        state = "the same for every class" if weight.any() else "all zero"
        raise ModelError(
            f"The head's weights are {state}, so the model ignores its input. "
            "Scan a checkpoint whose head has been trained."
        )


def _choose_layout(classifier: Classifier, pixels: Tensor, expected: Tensor) -> None:
    """Convolutions run faster channels-last, but code that calls `view` can break on it."""
    module = classifier.module
    if sum(isinstance(layer, nn.Conv2d) for layer in module.modules()) > 1:
        _set_layout(classifier, channels_last=True)
        try:
            with torch.enable_grad():
                output = classifier.output(pixels.clone().requires_grad_())
                output.sum().backward()
            if _agree(output, expected):
                return
        except RuntimeError:
            pass
        _set_layout(classifier, channels_last=False)
    with torch.no_grad():
        if expected.isfinite().all() and not _agree(classifier.output(pixels), expected):
            raise ModelError(
                "The model answers differently each time, even in eval mode. Switch off its "
                "dropout or noise."
            )


def _set_layout(classifier: Classifier, *, channels_last: bool) -> None:
    classifier.channels_last = channels_last
    layout = torch.channels_last if channels_last else torch.contiguous_format
    for layer in classifier.module.modules():
        if isinstance(layer, nn.Conv2d):
            layer.weight.data = layer.weight.data.clone(memory_format=layout)


def _agree(output: Tensor, expected: Tensor) -> bool:
    return bool((output - expected).abs().max() <= 1e-3 * expected.abs().max())
