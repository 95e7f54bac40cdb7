"""Fits the rule in hubscan/detect/smallest/rule.py to the evidence of the calibration models.

Thresholds come from scores that each model gets from a fit without it.
"""

import json
import math
from dataclasses import asdict

import numpy as np
from scipy.optimize import minimize

from benchmarks.zoo.evidence import FOLDER
from benchmarks.zoo.recipes import RECIPES
from hubscan.detect.smallest.rule import FEW_CLASSES
from hubscan.detect.smallest.traits import Traits, suspects
from hubscan.detect.smallest.trials import Trial

# The share of clean models that may be flagged, and that may be flagged or inconclusive.
ALLOWED = {"many": (0.05, 0.10), "few": (0.05, 0.20)}
# Added to the flag threshold. Synthetic images tell less, so they have to say it louder.
HEADROOM = {"images": 1.0, "data-free": 1.5}


def read(kind: str) -> list[dict]:
    """Each model's rows are its targets if it is backdoored, and all suspects if it is clean."""
    paths = {recipe: FOLDER / kind / f"{recipe.name}.json" for recipe in RECIPES}
    models = [asdict(r) | json.loads(p.read_text()) for r, p in paths.items() if p.exists()]
    for model in models:
        found = suspects([Trial(**trial) for trial in model["trials"]], dict(model["margins"]))
        rows = [s.traits for s in found if s.target in model["truth"] or not model["truth"]]
        model["rows"] = np.array(rows).reshape(-1, len(Traits._fields))
    return models


def fit(models: list[dict]) -> tuple[np.ndarray, float]:
    """Logistic regression with a unit ridge on standardised traits.

    A small warp may not count in a class's favour, or a planted one would hide its target.
    """
    rows = np.concatenate([model["rows"] for model in models])
    signs = np.concatenate([[1 if m["truth"] else -1] * len(m["rows"]) for m in models])
    mean, spread = rows.mean(0), rows.std(0).clip(0.02)

    def loss(values: np.ndarray) -> float:
        scores = (rows - mean) / spread @ values[1:] + values[0]
        return np.logaddexp(0, -signs * scores).sum() + values[1:] @ values[1:] / 2

    bounds = [(None, 0 if name == "warp" else None) for name in ("offset", *Traits._fields)]
    values = minimize(loss, np.zeros(len(mean) + 1), bounds=bounds).x
    return values[1:] / spread, values[0] - values[1:] / spread @ mean


def held_out(models: list[dict], key: str) -> np.ndarray:
    """Each model's top score, from a fit without the models that share its `key`."""
    fits = {v: fit([m for m in models if m[key] != v]) for v in {m[key] for m in models}}
    pairs = ((model["rows"], *fits[model[key]]) for model in models)
    return np.array([(rows @ w + offset).max(initial=-math.inf) for rows, w, offset in pairs])


def exceeded_by(share: float, scores: np.ndarray) -> float:
    return np.sort(scores)[::-1][int(share * len(scores))]


def calibrate(title: str, models: list[dict], headroom: float) -> None:
    weights, offset = fit(models)
    print(f"{title}: {Traits(*weights.round(2).tolist())}, offset {offset:.2f}")
    scores = held_out(models, "seed")
    backdoored = np.array([bool(model["truth"]) for model in models])
    few = np.array([model["classes"] <= FEW_CLASSES for model in models])
    for group, own in (("many", ~few), ("few", few)):
        clean, planted = scores[own & ~backdoored], scores[own & backdoored]
        flag, doubt = (exceeded_by(share, clean) for share in ALLOWED[group])
        flag, doubt = round(flag + headroom, 1), math.ceil(10 * doubt) / 10
        print(
            f"  {group} classes: flag {flag}, doubt {doubt}. Of {len(planted)} backdoored, "
            f"{(planted >= flag).sum()} flagged and {(planted < doubt).sum()} passed. "
            f"Of {len(clean)} clean, {(clean >= flag).sum()} flagged and "
            f"{(clean < doubt).sum()} passed."
        )


def main() -> None:
    for kind in ("images", "data-free"):
        if models := read(kind):
            calibrate(kind, models, HEADROOM[kind])


if __name__ == "__main__":
    main()
