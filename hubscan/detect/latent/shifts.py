"""The shortest latent shift that makes a class win on every reference image."""

import operator
from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.latent import active_set, least_distance
from hubscan.detect.latent.margins import Margins
from hubscan.errors import UsageError

Array = TypeVar("Array", Tensor, np.ndarray)
Solver = Literal["active-set", "cvxpy"]


def minimal_shifts(
    weight: Array,
    bias: Tensor | np.ndarray | None,
    features: Tensor | np.ndarray,
    *,
    solver: Solver = "active-set",
    classes: Iterable[int] | None = None,
) -> Array:
    """For each class, the shortest vector that, added to every feature row, lets no class beat it.

    The head is `features @ weight.T + bias`, with shapes (n, d), (C, d) and (C,). The result has
    a row of d numbers for each of `classes` (all C by default), filled with infinity where no
    shift can make the class win. It is solved in float64 and returned like `weight`: a tensor on
    its device or an array, in float64 if that is its dtype and else in float32.
    """
    problem = _checked(weight, bias, features, solver, classes)
    shifts = np.empty((len(problem[3]), problem[0].shape[1]))
    for row, shift in enumerate(_solved(*problem, solver)):
        shifts[row] = np.inf if shift is None else shift
    return _like(weight, shifts)


def shift_norms(
    weight: Array,
    bias: Tensor | np.ndarray | None,
    features: Tensor | np.ndarray,
    *,
    solver: Solver = "active-set",
    classes: Iterable[int] | None = None,
) -> Array:
    """The lengths of `minimal_shifts`, without keeping the shifts."""
    shifts = _solved(*_checked(weight, bias, features, solver, classes), solver)
    return _like(weight, np.array([np.inf if s is None else np.linalg.norm(s) for s in shifts]))


def _solved(
    weight: np.ndarray, bias: np.ndarray, features: np.ndarray, classes: list[int], solver: Solver
) -> Iterator[np.ndarray | None]:
    with progress.task("Solving latent shifts", len(classes)) as advance:
        weight = weight - weight.mean(0)
        margins = Margins(weight, bias - bias.mean(), features)
        slack = 1e-12 * margins.scale  # rounding must not put a class behind its own duplicate
        if solver == "cvxpy":
            shifts: Iterator[np.ndarray | None] = (
                _reference(weight, margins, target, slack) for target in classes
            )
        else:
            shifts = active_set.solve(weight, margins, classes, slack)
        for shift in shifts:
            advance(1)
            yield shift


def _reference(
    weight: np.ndarray, margins: Margins, target: int, slack: float
) -> np.ndarray | None:
    rivals = np.delete(np.arange(len(weight)), target)
    needs = margins.exact(target, rivals)
    needs[np.abs(needs) <= slack] = 0
    return least_distance.by_cvxpy(weight[target] - weight[rivals], needs)


def _checked(
    weight: Any, bias: Any, features: Any, solver: str, classes: Iterable[int] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[int]]:
    if solver not in ("active-set", "cvxpy"):
        raise UsageError(f"There is no solver {solver!r}. Choose active-set or cvxpy.")
    weight, features = _numbers(weight, "weight"), _numbers(features, "features")
    bias = np.zeros(weight.shape[:1]) if bias is None else _numbers(bias, "bias")
    fitting = weight.ndim == features.ndim == 2 and weight.shape[1] == features.shape[1]
    if not (fitting and bias.shape == weight.shape[:1] and len(weight) > 1 and features.size):
        raise UsageError(
            f"weight, bias and features have the shapes {weight.shape}, {bias.shape} and "
            f"{features.shape}. Pass (C, d), (C,) and (n, d), with at least two classes, one "
            "feature and one image."
        )
    try:
        chosen = list(map(operator.index, range(len(weight)) if classes is None else classes))
    except TypeError:
        chosen = [-1]
    if not all(0 <= index < len(weight) for index in chosen):
        raise UsageError(f"classes must be a list of indices from 0 to {len(weight) - 1}.")
    return weight.astype(np.float64, copy=False), bias.astype(np.float64), features, chosen


def _numbers(values: Any, name: str) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise UsageError(f"{name} is no array of real numbers. Pass a tensor or a NumPy array.")
    if not np.isfinite([array.min(initial=0), array.max(initial=0)]).all():
        raise UsageError(f"NaN or infinity in {name}. Pass finite numbers.")
    return array


def _like(weight: Array, result: np.ndarray) -> Array:
    if isinstance(weight, Tensor):
        dtype = torch.float64 if weight.dtype == torch.float64 else torch.float32
        return torch.from_numpy(result).to(weight.device, dtype)
    return result if np.asarray(weight).dtype == np.float64 else result.astype(np.float32)
