"""Fits the score and its thresholds to the calibration part, and writes calibration.json.

A model scores as its highest finalist, so this is a multiple-instance logistic regression. The
thresholds come from scores that each image set gets from a fit without it. The rates that reports
state come from the blind part.
"""

import json
from collections import defaultdict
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
from hubscan.detect.decide import FILE, LOWEST, Calibration, Decision, Thresholds
from hubscan.detect.evidence import Input, Search
from hubscan.detect.score import terms

NAMES = tuple(terms(Search("patch", 0, 0, 0, True), (), 2))
# The shares of clean models that may be flagged, and that may be inconclusive besides.
FLAGGED, INCONCLUSIVE = 0.02, 0.15
PENALTY, SHARPNESS = 1.0, 2.0
# Briefly trained models are easier to judge. They steady the weights and may raise the threshold
# for a flag, but enter no stated rate.
WEIGHT = {"photos": 3.0, "brief": 0.3}

Rows = Mapping[str, Sequence[Case]]
Decisions = dict[str, list[tuple[Case, Decision]]]


@cache
def _instances(case: Case) -> np.ndarray:
    """The terms of a clean model's finalists, or of a backdoored one's for a true target."""
    finalists = (s for s in case.searches if s.score is not None)
    own = (s for s in finalists if not case.truth or set(s.targets) & set(case.truth))
    values = [list(terms(search, case.searches, case.classes).values()) for search in own]
    return np.array(values).reshape(-1, len(NAMES))


def fitted(cases: Sequence[Case], names: Sequence[str] = NAMES) -> Calibration:
    """Without thresholds. No weight may be negative."""
    cases = [case for case in cases if len(_instances(case))]
    values = np.concatenate([_instances(c) for c in cases])[:, [NAMES.index(n) for n in names]]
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
    return Calibration(named, round(float(offset - weights @ mean), 2), {})


def _teaching(rows: Rows) -> list[Case]:
    """Each model once with all that is known of it, and once more where it was disguised."""
    fullest = {c.name: c for row in ("unseen-images", "training-set") for c in rows.get(row, ())}
    alone = (c for c in rows["unseen-images"] if fullest[c.name] is not c)
    return [*fullest.values(), *alone, *rows.get("renewed-statistics", ())]


def _reached_by(share: float, scores: Sequence[float]) -> float:
    """The lowest threshold that at most this share of new clean models should reach."""
    allowed = max(int(share * (len(scores) + 1)) - 1, 0)
    return round(sorted(scores, reverse=True)[allowed] + 0.01, 2)


def calibrate(rows: Rows, names: Sequence[str] = NAMES) -> tuple[Calibration, Decisions]:
    """With each case's decision under the weights that were fitted without its image set."""
    teaching = _teaching(rows)
    sets = {case.data for cases in rows.values() for case in cases}
    folds = {data: fitted([c for c in teaching if c.data != data], names) for data in sets}

    def decided(case: Case, kinds: dict[Input, Thresholds]) -> Decision:
        return case.decided(replace(folds[case.data], kinds=kinds))

    kinds: dict[Input, Thresholds] = {}
    unset = dict.fromkeys(get_args(Input), Thresholds(LOWEST, LOWEST))
    for kind in get_args(Input):
        # What a publisher's training set lacks must not help its model, so the thresholds stay.
        row = "unseen-images" if kind == "training-set" else kind
        clean: dict[str, list[float]] = defaultdict(list)
        for case in (case for case in rows[row] if not case.truth):
            clean[case.zoo].append(decided(case, unset).suspicion.score)
        low = _reached_by(FLAGGED + INCONCLUSIVE, clean["photos"])
        high = max(_reached_by(FLAGGED, scores) for scores in clean.values())
        if kind == "few-images":  # Fewer images must not help a model pass.
            low = min(low, kinds["unseen-images"].pass_below)
        kinds[kind] = Thresholds(low, high)
    decisions = {
        row: [(case, decided(case, kinds)) for case in cases if case.zoo == "photos"]
        for row, cases in rows.items()
    }
    return replace(fitted(teaching, names), kinds=kinds), decisions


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
    click.echo(json.dumps(stored["weights"], indent=2))


if __name__ == "__main__":
    main()
