"""The shortest vector s with `normals @ s >= margins`, or None where there is none.

With multipliers u >= 0, no solution is shorter than margins @ u / |normals.T @ u|. A feasible s of
that length is therefore optimal, and every answer of the fast methods is checked against it.
"""

import warnings

import numpy as np
from scipy.linalg.lapack import dposv

from hubscan.errors import HubscanError

TOLERANCE = 1e-10
UNREACHABLE = 1e8
"""A shift this many times longer than any single constraint demands is rounding, not a solution."""
MAX_PIVOTS = 25


def by_active_set(normals: np.ndarray, margins: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """`start` marks the constraints expected to bind, and is updated to those that do."""
    scaled = _scaled(normals, margins)
    if scaled is None:
        return None
    rows, needs, unit = scaled
    if unit == 0:
        return np.zeros(rows.shape[1])
    for method in (_pivoting, _lawson_hanson):
        if (found := method(rows, needs, start)) is None:
            continue
        multipliers, shift = found
        pull, gain = np.linalg.norm(multipliers @ rows), multipliers @ needs
        if gain > UNREACHABLE * max(pull, 1e-16 * multipliers.sum()):
            return None
        length = float(np.linalg.norm(shift))
        feasible = (needs - rows @ shift).max() <= TOLERANCE * max(length, 1)
        if feasible and gain > 0 and length * pull <= gain * (1 + 1e-9):
            start[:] = multipliers > 0
            return shift * unit
    return by_cvxpy(normals, margins)


def by_cvxpy(normals: np.ndarray, margins: np.ndarray) -> np.ndarray | None:
    import cvxpy

    scaled = _scaled(normals, margins)
    if scaled is None:
        return None
    rows, needs, unit = scaled
    if unit == 0:
        return np.zeros(rows.shape[1])
    shift = cvxpy.Variable(rows.shape[1])
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(shift)), [rows @ shift >= needs])
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem.solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError as error:
        raise _unsolved("solver error") from error
    if problem.status in (cvxpy.INFEASIBLE, cvxpy.INFEASIBLE_INACCURATE):
        return None
    if problem.status not in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE):
        raise _unsolved(problem.status)
    return np.asarray(shift.value) * unit


def _unsolved(status: str) -> HubscanError:
    return HubscanError(
        f"CVXPY found no latent shift for a class ({status}). The head is too badly conditioned "
        "to be judged; check that its weights are intact."
    )


def _scaled(
    normals: np.ndarray, margins: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Unit rows, and margins in units of the largest, so that tolerances need no scale."""
    lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
    flat = lengths == 0
    if (margins[flat] > 0).any():
        return None
    lengths[flat] = 1
    needs = margins / lengths
    unit = float(needs.max(initial=0))
    return normals / lengths[:, None], needs / (unit or 1), unit


def _pivoting(
    rows: np.ndarray, needs: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Solves the dual on the active set, drops negative multipliers and adds violated rows.

    Gives up on a singular system, and after a number of rounds that only a cycle needs.
    """
    gram = rows @ rows.T
    active = start
    for _ in range(MAX_PIVOTS):
        chosen = np.flatnonzero(active)
        if not 0 < len(chosen) <= rows.shape[1]:
            return None
        _, solved, failed = dposv(gram[chosen[:, None], chosen], needs[chosen])
        if failed:
            return None
        multipliers = np.zeros(len(rows))
        multipliers[chosen] = solved
        following = np.where(active, multipliers > 0, needs - gram @ multipliers > TOLERANCE)
        if (following == active).all():
            return multipliers, multipliers @ rows
        active = following
    return None


def _lawson_hanson(
    rows: np.ndarray, needs: np.ndarray, _start: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The same problem as non-negative least squares, which copes with dependent rows."""
    from scipy.optimize import nnls

    goal = np.zeros(rows.shape[1] + 1)
    goal[-1] = 1
    try:
        multipliers, _ = nnls(np.vstack([rows.T, needs]), goal, maxiter=30 * len(rows))
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    binding = multipliers > 0
    return multipliers, np.linalg.lstsq(rows[binding], needs[binding], rcond=None)[0]
