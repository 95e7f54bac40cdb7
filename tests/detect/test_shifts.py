import numpy as np
import pytest
import torch
from scipy.optimize import linprog, lsq_linear

from hubscan.detect.latent import least_distance
from hubscan.detect.latent.margins import Margins
from hubscan.detect.latent.shifts import minimal_shifts, shift_norms
from hubscan.errors import UsageError

KINDS = [
    "wide",
    "narrow",
    "low rank",
    "duplicates",
    "near duplicates",
    "interior",
    "grid",
    "scaled",
]


def head(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    classes = rng.integers(4, 60)
    width = classes + 5 if kind == "wide" else rng.integers(1, 9 if kind != "low rank" else 30)
    weight, bias = rng.normal(size=(classes, width)), rng.normal(size=classes)
    features = rng.normal(size=(rng.integers(1, 60), width))
    if kind == "low rank":
        weight = rng.normal(size=(classes, 3)) @ rng.normal(size=(3, width))
    elif kind == "duplicates":
        weight[1], bias[1], weight[3] = weight[0], bias[0], weight[2]
    elif kind == "near duplicates":
        weight[1] = weight[0] + 1e-3 * rng.normal(size=width)
    elif kind == "interior":
        weight[0], bias[0] = weight[1:4].mean(0), -5
    elif kind == "grid":
        weight, bias, features = weight.round(), bias.round(), features.round()
    elif kind == "scaled":
        scale = 10.0 ** rng.integers(-5, 6)
        weight, features = weight * scale, features / scale
    return weight, bias, features


def constraints(weight, bias, features, target):
    logits = features @ weight.T + bias
    return weight[target] - weight, (logits - logits[:, [target]]).max(0)


def assert_optimal(weight, bias, features, shifts):
    """The KKT conditions where there is a shift; an independent linear programme where not."""
    unit = np.abs(weight).max()
    for target, shift in enumerate(shifts):
        normals, margins = constraints(weight, bias, features, target)
        normals, shift = normals / unit, shift * unit
        if np.isinf(shift).all():
            assert linprog(0 * normals[0], -normals, -margins, bounds=(None, None)).status == 2
            continue
        size = 1 + np.linalg.norm(shift)
        slack = normals @ shift - margins
        assert slack.min() >= -1e-8 * size
        binding = normals[slack <= 1e-8 * size].T
        fit = lsq_linear(binding, shift / size, (0, np.inf), "bvls", tol=1e-15)
        assert np.linalg.norm(fit.fun) <= 1e-7


@pytest.mark.parametrize("kind", KINDS)
def test_shifts_meet_the_kkt_conditions_without_the_fallback(kind, monkeypatch):
    monkeypatch.delattr(least_distance, "by_cvxpy")
    for seed in range(8):
        problem = head(kind, seed)
        assert_optimal(*problem, minimal_shifts(*problem))


@pytest.mark.parametrize("kind", KINDS)
def test_solvers_agree(kind):
    for seed in range(100, 108):
        problem = head(kind, seed)
        fast = minimal_shifts(*problem, classes=range(4))
        reference = minimal_shifts(*problem, classes=range(4), solver="cvxpy")
        assert (np.isinf(fast) == np.isinf(reference)).all()
        for ours, theirs in zip(fast, reference, strict=True):
            if np.isfinite(ours).all():
                length = np.linalg.norm(theirs)
                assert np.linalg.norm(ours) == pytest.approx(length, rel=1e-6)
                assert np.linalg.norm(ours - theirs) <= 1e-3 * length


def test_many_more_classes_than_features():
    rng = np.random.default_rng(0)
    problem = rng.normal(size=(300, 24)), rng.normal(size=300), rng.normal(size=(100, 24))
    shifts = minimal_shifts(*problem)
    assert np.isfinite(shifts).all()
    assert_optimal(*problem, shifts)


def test_the_bias_counts():
    weight, features = np.array([[1.0, 0], [-1, 0]]), np.array([[1.0, 5], [-2, 7]])
    shifts = minimal_shifts(weight, np.array([0.0, 4]), features)
    np.testing.assert_allclose(shifts, [[4, 0], [0, 0]])
    np.testing.assert_allclose(minimal_shifts(weight, None, features), [[2, 0], [-1, 0]])


@pytest.mark.parametrize("solver", ["active-set", "cvxpy"])
def test_classes_that_cannot_win_are_infinite(solver):
    weight = np.array([[1.0], [0], [-1], [1], [1]])
    norms = shift_norms(weight, [0, -1, 0, 0, -1], [[0.5], [-2]], solver=solver)
    np.testing.assert_allclose(norms, [2, np.inf, 0.5, 2, np.inf], rtol=1e-6)


@pytest.mark.parametrize("broken", [["_pivoting"], ["_pivoting", "_lawson_hanson"]])
def test_a_wrong_answer_falls_through_to_the_next_method(broken, monkeypatch):
    problem = head("wide", 0)
    expected = shift_norms(*problem, classes=[0, 1])
    right = least_distance._lawson_hanson

    def too_long(*arguments):
        multipliers, shift = right(*arguments)
        return multipliers, 1.01 * shift

    for name in broken:
        monkeypatch.setattr(least_distance, name, too_long)
    np.testing.assert_allclose(shift_norms(*problem, classes=[0, 1]), expected, rtol=1e-6)


@pytest.mark.parametrize("images", [1, 8, 9, 300])
def test_bounds_never_understate_a_margin(images):
    rng = np.random.default_rng(images)
    problem = rng.normal(size=(270, 6)), rng.normal(size=270), rng.normal(size=(images, 6))
    margins = Margins(*problem)
    for target in (0, 269):
        true = constraints(*problem, target)[1]
        np.testing.assert_allclose(margins.exact(target, np.arange(270)), true, atol=1e-12)
        assert (margins.upper(target) >= true - 1e-12).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_tensors_give_tensors(dtype):
    problem = [torch.tensor(part).to(dtype).requires_grad_() for part in head("wide", 1)]
    expected = minimal_shifts(*(part.detach().double().numpy() for part in problem))
    shifts = minimal_shifts(*problem, classes=torch.tensor([2, 0]))
    assert shifts.dtype == torch.promote_types(dtype, torch.float32)
    np.testing.assert_allclose(shifts, expected[[2, 0]], atol=1e-5)
    np.testing.assert_allclose(shift_norms(*problem), np.linalg.norm(expected, axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weight": np.ones((2, 3))}, "shapes"),
        ({"weight": np.ones(2)}, "shapes"),
        ({"weight": np.ones((1, 2)), "bias": np.ones(1)}, "two classes"),
        ({"bias": np.ones((3, 1))}, "shapes"),
        ({"features": np.ones((0, 2))}, "one image"),
        ({"features": [[1, np.nan]]}, "NaN or infinity in features"),
        ({"features": [[1, 2], [3]]}, "real numbers"),
        ({"solver": "simplex"}, "active-set or cvxpy"),
        ({"classes": [3]}, "0 to 2"),
        ({"classes": 1}, "list of indices"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"weight": np.eye(3, 2), "bias": np.ones(3), "features": np.ones((4, 2))}
    with pytest.raises(UsageError, match=message):
        minimal_shifts(**arguments | change)
