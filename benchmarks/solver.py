"""The latent solver's speed against CVXPY, and its memory on a very large head.

python -m benchmarks.solver speed --shared ../shared
python -m benchmarks.solver memory
"""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click
import numpy as np
import torch

from benchmarks.places import CACHE, shared_option
from hubscan.detect.latent.shifts import minimal_shifts

T = TypeVar("T")
SPEED_GOAL = 2000
MEMORY_GOAL_GB = 8


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """Processor time, which other work on the machine disturbs less than the clock's."""
    start = time.process_time()
    return work(), time.process_time() - start


def lite_head(shared: Path) -> list[np.ndarray]:
    """EfficientNet-Lite0's weight and bias, and its features of the ImageNet sample."""
    cached = CACHE / "lite0-head.npz"
    if not cached.exists():
        from benchmarks.lite import pretrained
        from hubscan.data.load import load_reference
        from hubscan.models.load import wrap

        model = wrap(pretrained())
        file = shared / "data" / "imagenet-sample.parquet"
        reference = load_reference(file, model.preprocessing, model.labels)
        with torch.no_grad():
            features = torch.cat([model.forward(pixels)[0] for pixels in reference.batches(8)])
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(cached, *(part.detach().numpy() for part in (*model.affine(), features)))
    return [part.astype(np.float64) for part in np.load(cached).values()]


def constraints(weight: np.ndarray, logits: np.ndarray, target: int) -> tuple[np.ndarray, ...]:
    margins = (logits - logits[:, [target]]).max(0)
    return np.delete(weight[target] - weight, target, 0), np.delete(margins, target)


def dual_by_cvxpy(normals: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """As the paper does it: the dual programme, with the solver that CVXPY picks."""
    import cvxpy

    multipliers = cvxpy.Variable(len(margins), nonneg=True)
    gain = margins @ multipliers - cvxpy.sum_squares(normals.T @ multipliers) / 2
    cvxpy.Problem(cvxpy.Maximize(gain)).solve()
    return normals.T @ multipliers.value


@click.group()
def main() -> None:
    """Each command exits with 1 if its goal is missed."""


@main.command()
@shared_option
@click.option("--timed-classes", default=3, show_default=True, help="Classes given to CVXPY.")
def speed(shared: Path, timed_classes: int) -> None:
    """All 1,000 classes of a real head, against CVXPY class by class."""
    import cvxpy  # noqa: F401  (its import is not timed)

    from hubscan.detect.latent.least_distance import by_cvxpy

    weight, bias, features = lite_head(shared)
    shifts, ours = timed(lambda: minimal_shifts(weight, bias, features))
    click.echo(f"active set, {len(weight):,} classes, margins included: {ours:.2f} s")
    targets = np.random.default_rng(0).choice(len(weight), timed_classes, replace=False)
    programmes = [constraints(weight, features @ weight.T + bias, k) for k in targets]
    ratios = []
    for name, solve in [("primal (solver='cvxpy')", by_cvxpy), ("dual", dual_by_cvxpy)]:
        theirs, seconds = timed(lambda solve=solve: np.array([solve(*p) for p in programmes]))
        ratios.append(seconds / timed_classes * len(weight) / ours)
        gaps = np.linalg.norm(theirs - shifts[targets], axis=1) / np.linalg.norm(theirs, axis=1)
        click.echo(
            f"CVXPY, {name}: {seconds / timed_classes:.2f} s a class, {ratios[-1]:,.0f} times "
            f"slower, shifts differ by {gaps.max():.0e} of their length"
        )
    sys.exit(min(ratios) < SPEED_GOAL)


@main.command()
@click.option("--classes", default=21_843, show_default=True)
@click.option("--width", default=768, show_default=True)
@click.option("--images", default=2000, show_default=True)
def memory(classes: int, width: int, images: int) -> None:
    """A random head of ImageNet-21k's size, with the peak memory of the whole process."""
    rng = np.random.default_rng(0)
    weight = rng.normal(size=(classes, width)) / width**0.5
    bias, features = rng.normal(size=classes), 2 * rng.normal(size=(images, width))
    shifts, seconds = timed(lambda: minimal_shifts(weight, bias, features))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    worst = 0.0
    for target in rng.choice(classes, 5, replace=False):
        normals, margins = constraints(weight, features @ weight.T + bias, target)
        worst = max(worst, abs((margins - normals @ shifts[target]).max()))
    click.echo(
        f"{classes:,} classes, {np.isfinite(shifts).all(1).sum():,} solved: {seconds:.0f} s, "
        f"peak {peak:.2f} GB; five of them end within {worst:.0e} of their closest rival"
    )
    sys.exit(bool(peak >= MEMORY_GOAL_GB or not worst < 1e-6))


if __name__ == "__main__":
    main()
