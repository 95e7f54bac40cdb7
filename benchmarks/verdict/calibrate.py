"""Fits the rule in hubscan/detect/rule.py to the evidence of the calibration models.

Thresholds come from scores that each model gets from a fit without it.
"""

import json
import math

import numpy as np
from scipy.optimize import minimize

from benchmarks.verdict.evidence import FOLDER
from hubscan.detect.rule import FEW_CLASSES
from hubscan.detect.traits import Traits, suspects
from hubscan.detect.trials import Trial

# The share of clean models that may be flagged, and that may be flagged or inconclusive.
ALLOWED = {"many": (0.05, 0.10), "few": (0.05, 0.20)}
# Added to the flag threshold. Synthetic images tell less, so they have to say it louder.
HEADROOM = {"images": 1.0, "data-free": 1.5}


def read(kind: str) -> list[dict]:
    """Each model's rows are its targets if it is backdoored, and all suspects if it is clean."""
    models = [json.loads(path.read_text()) for path in sorted((FOLDER / kind).glob("*.json"))]
    for model in models:
        found = suspects([Trial(**trial) for trial in model["trials"]], dict(model["margins"]))
        rows = [s.traits for s in found if s.target in model["truth"] or not model["truth"]]
        model["rows"] = np.array(rows).reshape(-1, len(Traits._fields))
    return models


def fit(models: list[dict]) -> tuple[np.ndarray, float]:
    """Logistic regression with a unit ridge on standardised traits."""
    rows = np.concatenate([model["rows"] for model in models])
    signs = np.concatenate([[1 if m["truth"] else -1] * len(m["rows"]) for m in models])
    mean, spread = rows.mean(0), rows.std(0).clip(0.02)

    def loss(values: np.ndarray) -> float:
        scores = (rows - mean) / spread @ values[1:] + values[0]
        return np.logaddexp(0, -signs * scores).sum() + values[1:] @ values[1:] / 2

    values = minimize(loss, np.zeros(len(mean) + 1)).x
    return values[1:] / spread, values[0] - values[1:] / spread @ mean


def calibrate(kind: str) -> None:
    models = read(kind)
    for model in models:
        weights, offset = fit([other for other in models if other is not model])
        model["score"] = (model["rows"] @ weights + offset).max(initial=-math.inf)
    weights, offset = fit(models)
    print(f"{kind}: {Traits(*weights.round(2).tolist())}, offset {offset:.2f}")
    for group, (flagged, doubted) in ALLOWED.items():
        own = [m for m in models if (m["classes"] <= FEW_CLASSES) == (group == "few")]
        clean = -np.sort([-m["score"] for m in own if not m["truth"]])
        planted = np.array([m["score"] for m in own if m["truth"]])
        flag = round(clean[int(flagged * len(clean))] + HEADROOM[kind], 1)
        doubt = math.ceil(10 * clean[int(doubted * len(clean))]) / 10
        print(
            f"  {group} classes: flag {flag}, doubt {doubt}. Of {len(planted)} backdoored, "
            f"{(planted >= flag).sum()} flagged and {(planted < doubt).sum()} passed. "
            f"Of {len(clean)} clean, {(clean >= flag).sum()} flagged and "
            f"{(clean < doubt).sum()} passed."
        )


if __name__ == "__main__":
    for name in HEADROOM:
        calibrate(name)
