"""Tells whether an ONNX graph computes what a classifier does, by running it in NumPy.

A few images cannot show a branch that waits for a trigger. So a graph is no copy if it takes any
decision on the image, which the layers of a classifier never do.
"""

from typing import Any

import numpy as np
import torch

from hubscan.models.classifier import Classifier
from hubscan.models.failures import explained, listed

# Their results depend on the size of what they are given, and not on its values.
OF_SIZES = {"Shape", "Size"}
DECISIONS = {
    *("Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "IsInf", "IsNaN", "NonZero"),
    *("ArgMax", "ArgMin", "TopK", "Hardmax", "Sign", "Round", "Floor", "Ceil", "Mod"),
    *("ThresholdedRelu", "Shrink", "QuantizeLinear", "DynamicQuantizeLinear"),
}
TOLERANCE = 0.02  # of the scores' spread; an export may compute in half precision


def graph_difference(classifier: Classifier, model: Any) -> str | None:
    """None if `model` answers as the classifier does, else how it differs."""
    with explained("Its graph cannot be run", "Export the model again."):
        from onnx.inliner import inline_local_functions

        model = inline_local_functions(model) if model.functions else model
        stored = {tensor.name for tensor in model.graph.initializer}
        inputs = [value for value in model.graph.input if value.name not in stored]
        if len(inputs) != 1:
            return f"Its graph has {len(inputs)} inputs, where the scanned model has one."
        if decisions := _decisions(model.graph, inputs[0].name):
            return (
                f"Its graph takes decisions that the scanned model does not ({listed(decisions)})."
            )
        pixels = classifier.probe[:1].to(classifier.device)
        with torch.no_grad():
            expected = classifier.raw(pixels)[0].cpu()
        # A graph may hold the normalisation, and may end in a softmax.
        for image in (classifier.preprocessing.normalise(pixels), pixels):
            found = _run(model, inputs[0], image.cpu().numpy())
            if any(_agree(found, scores.numpy()) for scores in (expected, expected.softmax(0))):
                return None
        return "It has the scanned model's tensors, but its graph gives other answers."


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    allowed = TOLERANCE * (np.ptp(expected) or abs(expected).max())
    return found.shape == expected.shape and bool(abs(found - expected).max() <= allowed)


def _decisions(graph: Any, image: str) -> list[str]:
    """Loops and branches, and the steps that compare or round what comes from the image."""
    from onnx import TensorProto

    floats = {TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE}
    varying, found = {image}, set()
    for node in graph.node:  # ONNX keeps them in the order of their use
        if any(setting.HasField("g") for setting in node.attribute):
            found.add(node.op_type)
        if node.op_type in OF_SIZES or varying.isdisjoint(node.input):
            continue
        varying.update(filter(None, node.output))
        rounds = node.op_type == "Cast" and any(
            setting.name == "to" and setting.i not in floats for setting in node.attribute
        )
        if rounds or node.op_type in DECISIONS:
            found.add(node.op_type)
    return list(found)


def _run(model: Any, given: Any, image: np.ndarray) -> np.ndarray:
    """The first output for `image`, in a batch of the size that the graph was exported for."""
    from onnx.helper import tensor_dtype_to_np_dtype
    from onnx.reference import ReferenceEvaluator

    kind = given.type.tensor_type
    count = kind.shape.dim[0].dim_value or 1
    batch = image.astype(tensor_dtype_to_np_dtype(kind.elem_type)).repeat(count, 0)
    with np.errstate(all="ignore"):
        outputs: Any = ReferenceEvaluator(model).run(None, {given.name: batch})
    return outputs[0][0].astype(np.float32).reshape(-1)
