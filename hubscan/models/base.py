"""Puts the weights of the pretrained base back into a fine-tuned classifier."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hubscan.errors import ModelError
from hubscan.hub.source import ModelSource
from hubscan.hub.weights import is_adapter
from hubscan.models import live
from hubscan.models.assemble import isolated
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches
from hubscan.models.failures import listed
from hubscan.models.files.tensors import NESTED, State, read_tensors
from hubscan.models.libraries import support
from hubscan.models.load import default_weights
from hubscan.models.pairing import Pairs, correlation, is_matrix, pair, related

LEAST_MATCHED = 0.9
LEAST_RELATED = 0.75
MOST_NEW_HEAD_LAYERS = 3
# A classifier of so many classes is a pretrained model, whoever goes on to tune it.
PRETRAINED_CLASSES = 500
LEAST_HEAD_CORRELATION, LEAST_ANSWER_CORRELATION = 0.3, 0.75
REMEDY = "Name the pretrained model that it was fine-tuned from."


class Pretrained(NamedTuple):
    name: str
    tensors: State


def read_base(base: ModelSource | nn.Module) -> Pretrained:
    if isinstance(base, ModelSource):
        if is_adapter(files := default_weights(base)):
            raise ModelError(f"{base.name} is an adapter, not a whole model. {REMEDY}")
        stored = read_tensors(base, files)[0]
        return Pretrained(base.name, {key.replace(NESTED, "."): t for key, t in stored.items()})
    module = live.unwrapped(base)
    live.check_scannable(module)
    name = type(module).__name__
    module = live.merged(live.clone(module).float()) if live.has_adapters(module) else module
    tensors = {key: value for key, value in module.state_dict().items() if torch.is_tensor(value)}
    return Pretrained(name, tensors)


def rebased(classifier: Classifier, base: Pretrained) -> Classifier:
    """A copy of `classifier` with the backbone of `base`. Raises ModelError unless `base` fits.

    The class layers stay the classifier's, as does whatever the base lacks or has in another
    shape. A fit shows shared descent, not that the base is free of a backdoor.
    """
    name = base.name
    with isolated(), torch.no_grad():
        copy = classifier.copy()
        backbone = _backbone(copy)
        stored = _in_own_scheme(copy, base.tensors)
        pairs = [(own, theirs.to(own)) for own, theirs in pair(backbone, stored)]
        _check_fit(backbone, pairs, name)
        for own, theirs in pairs:
            own.copy_(theirs)
        probe = copy.probe.to(copy.device)
        if not (features := copy.forward(probe)[0]).isfinite().all():
            raise ModelError(f"The weights of {name} give NaN or infinity. Download them again.")
        added = _added(copy, backbone, pairs)
        if added and torch.allclose(features, classifier.forward(probe)[0], rtol=1e-3, atol=1e-5):
            raise ModelError(
                f"With the weights of {name} the model answers exactly as it does now, since all "
                f"that it learned lies in layers that {name} lacks ({listed(added)}). So that base "
                "would vouch for any backdoor. Merge those layers into it, or pass --base none."
            )
    return copy


def is_same_model(classifier: Classifier, base: Pretrained) -> bool:
    """Whether `base` holds all the classifier's parameters, by any name and in any precision."""
    stored = [tensor.detach() for tensor in base.tensors.values()]

    def close(own: Tensor, theirs: Tensor) -> bool:
        return torch.allclose(own, theirs.to(own), rtol=2**-7, atol=1e-7)

    # From the head backwards, and one row first, since nearly every comparison fails at once.
    return all(
        any(
            own.shape == theirs.shape
            and close(torch.atleast_1d(own)[:1], torch.atleast_1d(theirs)[:1])
            and close(own, theirs)
            for theirs in stored
        )
        for own in reversed(list(classifier.module.parameters()))
    )


def earlier_class_weights(classifier: Classifier, base: Pretrained) -> Tensor | None:
    """Those in `base` that the classifier's descend from, as an earlier version of it has."""
    if classifier.num_classes >= PRETRAINED_CLASSES:
        return None
    own = _class_weights(classifier).detach()
    alike = (t.detach().to(own) for t in base.tensors.values() if t.shape == own.shape)
    return next((t for t in alike if correlation(own, t) >= LEAST_HEAD_CORRELATION), None)


@torch.no_grad()
def knows_the_task(
    classifier: Classifier, rebased: Classifier, weights: Tensor, pixels: Tensor
) -> bool:
    """Whether the base answers alike with its own class `weights`. Untrained ones do not."""
    _class_weights(earlier := rebased.copy()).copy_(weights)
    scores, batches, pixels = [], Batches(8), pixels.to(classifier.device)
    for model in (classifier, earlier):
        logits = torch.cat(batches.map(model.logits, pixels))
        scores.append(logits - logits.mean(1, keepdim=True))
    return correlation(*scores) >= LEAST_ANSWER_CORRELATION


def _class_weights(classifier: Classifier) -> Tensor:
    layer: Any = classifier.module.get_submodule(classifier.head.branches[0].terms[0].layer)
    return layer.weight


@torch.no_grad()
def distance(classifier: Classifier, rebased: Classifier) -> float:
    """The squared length of the change in the parameters."""
    pairs = zip(classifier.module.parameters(), rebased.module.parameters(), strict=True)
    return sum((own - theirs).float().square().sum().item() for own, theirs in pairs)


def _in_own_scheme(classifier: Classifier, state: State) -> State:
    state = {key: tensor.to(classifier.device) for key, tensor in state.items()}
    if classifier.library == "torch":
        return state
    return support(classifier.library).in_module_scheme(classifier.module, state)


def _backbone(classifier: Classifier) -> State:
    head = classifier.head
    terms = [term for branch in head.branches for term in branch.terms]
    layers = {name for term in terms for name in (term.layer, term.norm)}
    return {
        key: tensor
        for key, tensor in classifier.module.state_dict().items()
        if torch.is_tensor(tensor)
        and key.rpartition(".")[0] not in layers
        and key not in head.mixers
    }


def _added(classifier: Classifier, backbone: State, pairs: Pairs) -> list[str]:
    """The learned matrices and tokens before the class layers that the base has nothing for."""
    paired = {own.untyped_storage().data_ptr() for own, _ in pairs}
    return [
        key
        for key, tensor in classifier.module.named_parameters()
        if key in backbone and tensor.ndim > 1 and tensor.untyped_storage().data_ptr() not in paired
    ]


def _check_fit(backbone: State, pairs: Pairs, name: str) -> None:
    """Goes by the weight matrices: norms and biases look alike in unrelated models too."""
    matrices = [t for key, t in backbone.items() if key.endswith("weight") and is_matrix(t)]
    starts = {own.data_ptr() for own, _ in pairs}
    for _ in range(MOST_NEW_HEAD_LAYERS):
        if matrices and matrices[-1].ndim == 2 and matrices[-1].data_ptr() not in starts:
            matrices.pop()
    storages = {tensor.untyped_storage().data_ptr() for tensor in matrices}
    paired = [(a, b) for a, b in pairs if a.untyped_storage().data_ptr() in storages]
    total = sum(tensor.numel() for tensor in matrices) or 1
    if (matched := sum(a.numel() for a, _ in paired) / total) < LEAST_MATCHED:
        raise ModelError(
            f"{name} is not this model's base: only {matched:.0%} of the backbone's weights have "
            f"a counterpart in it. {REMEDY}"
        )
    if (share := sum(a.numel() for a, b in paired if related(a, b)) / total) < LEAST_RELATED:
        raise ModelError(
            f"{name} is not this model's base: it has the same layers, but only {share:.0%} of "
            f"the weights resemble the model's more than an unrelated training's would. {REMEDY}"
        )
