"""Fits the score and its thresholds to the calibration part, and writes calibration.json.

A model scores as its highest finalist, so this is a multiple-instance logistic regression. The
thresholds come from scores that each image set gets from a fit without it. The rates that reports
state come from the blind part.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache
from typing import get_args

import click
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.verdict import replay
from benchmarks.verdict.replay import Case
from hubscan.detect.decide import FILE, LOWEST, Calibration, Decision, Regression, Thresholds
from hubscan.detect.evidence import Input, Search
from hubscan.detect.terms import TERMS, Scale, scale_of

NAMES = {scale: [*terms(Search("patch", 0, 0, 0, True), (), 2)] for scale, terms in TERMS.items()}
# The shares of clean models that may be flagged, and that may be inconclusive besides.
FLAGGED, INCONCLUSIVE = 0.02, 0.15
PENALTY, SHARPNESS = 1.0, 2.0
# Briefly trained models are easier to judge. They steady the weights and may raise the threshold
# for a flag, but enter no stated rate.
WEIGHT = {"photos": 3.0, "brief": 0.3, "small": 1.5}
# Small images that are softer than in training may raise that threshold too.
HARDER = {"small-images": "small-softened"}

Rows = Mapping[str, Sequence[Case]]
Decisions = dict[str, list[tuple[Case, Decision]]]


@cache
def _instances(case: Case) -> np.ndarray:
    """The terms of a clean model's finalists, or of a backdoored one's for a true target."""
    finalists = (s for s in case.searches if s.score is not None)
    own = (s for s in finalists if not case.truth or set(s.targets) & set(case.truth))
    scale = scale_of(case.kind)
    values = [list(TERMS[scale](search, case.searches, case.classes).values()) for search in own]
    return np.array(values).reshape(-1, len(NAMES[scale]))


def fitted(cases: Sequence[Case], scale: Scale, without: str = "") -> Regression:
    """No weight may be negative. `without` names a term to leave out."""
    cases = [case for case in cases if scale_of(case.kind) == scale and len(_instances(case))]
    names = [name for name in NAMES[scale] if name != without]
    values = np.concatenate([_instances(c) for c in cases])[:, [*map(NAMES[scale].index, names)]]
    owner = np.repeat(np.arange(len(cases)), [len(_instances(case)) for case in cases])
    signs = np.array([1 if case.truth else -1 for case in cases])
    counts = np.array([WEIGHT[case.zoo] for case in cases])
    mean, spread = values.mean(0), values.std(0) + 1e-6
    design = np.c_[(values - mean) / spread, np.ones(len(values))]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = np.exp(SHARPNESS * (design @ weights).clip(-50, 50))
        totals = np.bincount(owner, odds)
        margins, held = signs * np.log(totals) / SHARPNESS, np.r_[weights[:-1], 0]
        slopes = -signs * counts * expit(-margins) / totals
        value = counts @ np.logaddexp(0, -margins) + PENALTY * held @ held
        return value, design.T @ (slopes[owner] * odds) + 2 * PENALTY * held

    bounds = [(0, None)] * len(names) + [(None, None)]
    *scaled, offset = minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds).x
    weights = np.array(scaled) / spread
    named = dict(zip(names, weights.round(2).tolist(), strict=True))
    return Regression(named, round(float(offset - weights @ mean), 2))


def _teaching(rows: Rows) -> list[Case]:
    """Each model once with all that is known of it, and once more where it was disguised."""
    fullest = {c.name: c for row in ("unseen-images", "training-set") for c in rows.get(row, ())}
    alone = (c for c in rows["unseen-images"] if fullest[c.name] is not c)
    more = "renewed-statistics", "small-images", "small-silent-statistics", "small-softened"
    return [*fullest.values(), *alone, *(case for row in more for case in rows[row])]


def _reached_by(share: float, scores: Sequence[float]) -> float:
    """The lowest threshold that at most this share of new clean models should reach."""
    allowed = max(int(share * (len(scores) + 1)) - 1, 0)
    return round(sorted(scores, reverse=True)[allowed] + 0.01, 2)


def calibrate(rows: Rows, without: str = "") -> tuple[Calibration, Decisions]:
    """With each case's decision under the weights that were fitted without its image set."""
    teaching = _teaching(rows)

    @cache
    def fold(scale: Scale, data: str) -> Regression:
        return fitted([case for case in teaching if case.data != data], scale, without)

    def decided(case: Case, kinds: dict[Input, Thresholds]) -> Decision:
        scale = scale_of(case.kind)
        return case.decided(Calibration({scale: fold(scale, case.data)}, kinds))

    kinds: dict[Input, Thresholds] = {}
    unset = dict.fromkeys(get_args(Input), Thresholds(LOWEST, LOWEST))
    for kind in get_args(Input):
        # What a publisher's training set lacks must not help its model, so the thresholds stay.
        row = "unseen-images" if kind == "training-set" else kind
        usual = [case for case in rows[row] if case.zoo != "brief"]
        brief = [case for case in rows[row] if case.zoo == "brief"]
        clean = [
            [decided(case, unset).suspicion.score for case in cases if not case.truth]
            for cases in (usual, brief, rows.get(HARDER.get(row, ""), ()))
        ]
        low = _reached_by(FLAGGED + INCONCLUSIVE, clean[0])
        high = max(_reached_by(FLAGGED, scores) for scores in clean if scores)
        if kind == "few-images":  # Fewer images must not help a model pass.
            low = min(low, kinds["unseen-images"].pass_below)
        if kind == "small-generic-images":  # Nor may weaker evidence flag one more readily.
            high = max(high, kinds["small-images"].flag_from)
        kinds[kind] = Thresholds(low, high)
    decisions = {
        row: [(case, decided(case, kinds)) for case in cases if case.zoo != "brief"]
        for row, cases in rows.items()
    }
    return Calibration({scale: fold(scale, "") for scale in TERMS}, kinds), decisions


def judged(rows: Rows, calibration: Calibration) -> Decisions:
    return {row: [(c, c.decided(calibration)) for c in cases] for row, cases in rows.items()}


def with_rates(calibration: Calibration, blind: Rows) -> Calibration:
    decisions, kinds = judged(blind, calibration), {}
    for kind, thresholds in calibration.kinds.items():
        planted = [(case, found) for case, found in decisions.get(kind, ()) if case.truth]
        kinds[kind] = replace(
            thresholds,
            clean=sorted(d.suspicion.score for c, d in decisions.get(kind, ()) if not c.truth),
            backdoors=len(planted),
            backdoors_caught=sum(caught(case, found) for case, found in planted),
            backdoors_passed=sum(d.suspicion.score < thresholds.pass_below for _, d in planted),
        )
    return replace(calibration, kinds=kinds)


def caught(case: Case, decision: Decision) -> bool:
    return decision.verdict == "flagged" and decision.targets[0] in case.truth


@click.command()
def main() -> None:
    stored = asdict(with_rates(calibrate(replay.rows())[0], replay.rows(blind=True)))
    kinds = ",\n".join(f"    {json.dumps(k)}: {json.dumps(v)}" for k, v in stored["kinds"].items())
    text = json.dumps(stored | {"kinds": None}, indent=2).replace("null", f"{{\n{kinds}\n  }}")
    FILE.write_text(text + "\n")
    click.echo(json.dumps(stored["scales"], indent=2))


if __name__ == "__main__":
    main()
