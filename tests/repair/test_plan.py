import pytest
import torch

from hubscan.errors import UsageError
from hubscan.repair.plan import Plan, class_indices

NAMES = ("tench, Tinca tinca", "Dress", "crane", "crane", "7", "5")


@pytest.mark.parametrize(
    ("given", "indices"),
    [
        (None, []),
        (0, [0]),
        ("dress", [1]),
        ("tench", [0]),
        (["2", "Dress", 2], [2, 1]),
        (torch.tensor(3), [3]),
        ("7", [4]),
        ("5", [5]),
        ("#4", [4]),
    ],
)
def test_targets_by_name_or_index(given, indices):
    assert class_indices(given, NAMES) == indices


@pytest.mark.parametrize(
    ("given", "names", "message"),
    [
        ("crane", NAMES, r"'#2' \(crane\) or '#3'"),
        ("1", ("1", "10", "2"), r"'#0' \(1\) or '#1' \(10\)"),
        ("Dres", NAMES, "Did you mean 'Dress'"),
        ("6", NAMES, "from 0 to 5"),
        (-1, NAMES, "from 0 to 5"),
        (True, NAMES, "name or index"),
        (1.0, NAMES, "name or index"),
    ],
)
def test_unclear_targets_are_refused(given, names, message):
    with pytest.raises(UsageError, match=message):
        class_indices(given, names)


@pytest.mark.parametrize(
    "options",
    [
        {"max_accuracy_drop": -1},
        {"max_accuracy_drop": float("nan")},
        {"beta": 0.5},
        {"all_classes": True},
        {"method": "latent", "epochs": 0},
        {"method": "latent", "epochs": 1.5},
        {"method": "latent", "learning_rate": float("inf")},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(UsageError, match=list(options)[-1]):
        Plan(**options)
