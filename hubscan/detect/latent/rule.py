"""The z rule of Iwahana et al.: a class with an unusually short latent shift is a target."""

import math

import torch
from torch import Tensor

from hubscan.detect.evidence import ClassScore, Detection
from hubscan.detect.latent.shifts import shift_norms
from hubscan.detect.options import Solver
from hubscan.models.classifier import Classifier


def default_alpha(classes: int) -> float:
    """The paper uses -2 for 10 and 43 classes, and -3.5 for 200."""
    return -2.0 if classes <= 100 else -3.5


def class_scores(model: Classifier, features: Tensor, solver: Solver) -> tuple[ClassScore, ...]:
    weight, bias = (part.cpu() for part in model.affine())
    return standardised(shift_norms(weight, bias, features, solver=solver), model.labels)


def standardised(norms: Tensor, labels: tuple[str, ...]) -> tuple[ClassScore, ...]:
    """Leaves out classes that no shift can make win."""
    feasible = norms.isfinite()
    known = norms[feasible].double()
    spread = known.std(correction=0)
    # Norms that differ only by rounding have no outlier.
    z = (norms - known.mean()) / spread if spread > 1e-9 * known.mean() else torch.zeros_like(norms)
    rows = zip(labels, norms.tolist(), z.tolist(), feasible.tolist(), strict=True)
    return tuple(
        ClassScore(index, label, norm if solved else None, score if solved else None)
        for index, (label, norm, score, solved) in enumerate(rows)
    )


def judge(classes: tuple[ClassScore, ...], alpha: float | None) -> Detection:
    alpha = default_alpha(len(classes)) if alpha is None else alpha
    scored = sorted((c.z, c.index) for c in classes if c.z is not None)
    if alpha <= -math.sqrt(max(len(scored) - 1, 0)):
        reason = (
            f"Among {len(scored)} classes no z-score can fall below {alpha:g}, so the latent rule "
            "cannot flag this model. Use --method auto."
        )
        return Detection("inconclusive", (), (reason,), classes, alpha=alpha)
    if targets := tuple(index for z, index in scored if z < alpha):
        reason = (
            f"The shortest latent shift has a z-score of {scored[0][0]:.2f}, below {alpha:g}. This "
            "rule also flags many clean models; --method auto looks for the trigger itself."
        )
        return Detection("flagged", targets, (reason,), classes, alpha=alpha)
    reason = (
        f"No latent shift has a z-score below {alpha:g}. This rule misses many backdoors; "
        "--method auto also searches for triggers."
    )
    return Detection("pass", (), (reason,), classes, alpha=alpha)
