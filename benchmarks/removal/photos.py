"""Measures trace and purify on the fine-tunes, with the true triggers, and prints the tables."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import click
import torch

import hubscan
from benchmarks.photos import load as photos
from benchmarks.photos.task import Task
from benchmarks.places import shared_option
from benchmarks.removal import scoring
from benchmarks.removal.baselines import fst, tsbd
from benchmarks.removal.baselines.common import Data, fine_tune
from benchmarks.removal.photo_scores import Scorer
from benchmarks.speed import unit
from benchmarks.verdict import results as verdicts
from hubscan.repair.latent import LatentRepair
from hubscan.repair.plan import Plan
from hubscan.repair.team import Team

STEPS, BATCH = 45, 24
# Repairs are summed up over the models whose name holds each of these.
PARTS = "", "resnet18_224", "dinov2"
Result = dict[str, Any]


def trace(folder: Path, task: Task, most: int, **options: Any) -> Result:
    data, poisoned = task.training_set(most)
    found = hubscan.trace(folder, data, device="cpu", **options)
    marked = [image.row for image in found.suspects]
    counts = len(poisoned), int(poisoned.sum()), len(marked), int(poisoned[marked].sum())
    return dict(zip(("images", "poisoned", "marked", "right"), counts, strict=True))


def purify(
    folder: Path, task: Task, most: int, *, poisoned: bool = False, **options: Any
) -> Result | None:
    """`clean` is the attack's success on a clean model, measured where it could excuse a repair."""
    if not task.targets:
        return None
    data = task.training_set()[0] if poisoned else task.reference
    result, seconds = scoring.timed(lambda: hubscan.purify(folder, data, device="cpu", **options))
    if not options:
        _keep_check(task, "training" if poisoned else "auto", result.before)
    if not (record := result.after.purification):
        return {"route": None, "verdict": result.after.verdict}
    scorer = Scorer(folder, task, most)
    with torch.no_grad():
        (new := scorer.original.copy()).module.load_state_dict(result.model.state_dict())
    found = {"route": record.route, "failure": record.failure, "set aside": record.set_aside}
    found |= {"before": scorer.score(scorer.original), "after": scorer.score(new)}
    if found["after"]["success"] > scoring.MARGIN:
        found["clean"] = scorer.score(scorer.clean)["success"]
    if poisoned:
        found["kept"] = [scorer.kept(model) for model in (new, scorer.clean)]
    if task.recipe.side == 224:
        found["units"] = round(seconds / unit(scorer.original, data[0]), 1)
    elif not (poisoned or task.recipe.transformer):
        found["relearned"] = [scorer.relearned(model) for model in (new, scorer.clean)]
    return found | {"seconds": round(seconds)}


def _keep_check(task: Task, method: str, report: hubscan.Report) -> None:
    """Purify's first check is the scan that `benchmarks.verdict.run` would make."""
    recipe = task.recipe
    model = {"classes": recipe.classes, "truth": task.targets, **(photos.record(recipe) or {})}
    verdicts.add(f"photos/{recipe.name}", {"model": model, method: verdicts.evidence(report)})


def peers(folder: Path, task: Task, most: int) -> Result | None:
    """Each gets about the steps and images of one round of `unlearn`, and `latent` the target."""
    if not task.targets:
        return None
    scorer, target = Scorer(folder, task, most), task.targets[0]
    original, images = scorer.original, scorer.images
    pool, found = images.training, {}
    data = Data(pool.pixels(slice(None)), images.answers[pool.rows], target, STEPS, BATCH)
    for name, defend in {"plain": fine_tune, "FST": fst.defend, "TSBD": tsbd.defend}.items():
        torch.manual_seed(0)
        defend(model := original.copy(), data)
        found[name] = scorer.score(model)
    plan = Plan("latent", epochs=max(1, round(STEPS * BATCH / len(pool))))
    repair = LatentRepair(original, images, [target], Team(original.device), 0, plan)
    found["latent"] = scorer.score(repair.run(lambda: None))
    return {"before": scorer.score(original), "after": found}


CASES: dict[str, Callable[[Path, Task, int], Result | None]] = {
    "trace": trace,
    "trace-no-base": partial(trace, base="none"),
    "purify": purify,
    "purify-poisoned": partial(purify, poisoned=True),
    "purify-validated": lambda folder, task, most: purify(
        folder, task, most, poisoned=True, validation=task.reference
    ),
    "purify-no-base": partial(purify, base="none"),
    "peers": peers,
}


def _stored(case: str, since: int = 0) -> dict[str, Result]:
    files = sorted((scoring.RESULTS / case).glob("test*.json"))
    kept = (file for file in files if verdicts.seed(f"photos/{file.stem}") >= since)
    return {file.stem: json.loads(file.read_text()) for file in kept}


def _summary(title: str, pairs: list[tuple[Result, Result]]) -> str:
    short = mean(50 + before["success"] / 2 - scoring.der(before, after) for before, after in pairs)
    lost = [before["accuracy"] - after["accuracy"] for before, after in pairs]
    left = [after["success"] for _, after in pairs]
    return (
        f"{title}, {len(pairs)} models: {short:.1f} below a perfect DER; accuracy lost "
        f"{mean(lost):.1f}, at worst {max(lost):.1f}; attack success {mean(left):.1f}, at worst "
        f"{max(left):.1f}."
    )


def _print(case: str, results: dict[str, Result]) -> None:
    click.echo(f"\n{case}")
    if case.startswith("trace"):
        keys = "images", "poisoned", "marked", "right", "seconds"
        rows = [[name, *(result[key] for key in keys)] for name, result in results.items()]
        scoring.table(("Model", "Images", "Poisoned", "Marked", "Rightly", "Seconds"), rows)
        for kind, poisoned in ("poisoned", True), ("clean", False):
            sets = [result for result in results.values() if bool(result["poisoned"]) == poisoned]
            sums = ", ".join(f"{sum(result[key] for result in sets)} {key}" for key in keys[:-1])
            click.echo(f"{len(sets)} {kind} sets: {sums}.")
    elif case == "peers":
        if own := [r for name, r in _stored("purify").items() if name in results and r["route"]]:
            click.echo(_summary("purify", [(r["before"], r["after"]) for r in own]))
        for peer in next(iter(results.values()), {}).get("after", ()):
            click.echo(_summary(peer, [(r["before"], r["after"][peer]) for r in results.values()]))
    elif done := {name: result for name, result in results.items() if result["route"]}:
        rows = [
            [
                name,
                r["route"],
                *(f"{r['before'][k]:.1f} → {r['after'][k]:.1f}" for k in r["before"]),
                *(r.get(key, "") for key in ("clean", "kept", "relearned")),
                r["failure"] or "succeeded",
            ]
            for name, r in done.items()
        ]
        header = "Model", "Route", "Accuracy", "Attack success", "Clean", "Kept", "Relearned"
        scoring.table((*header, "Result"), rows)
        for part in PARTS:
            if some := [result for name, result in done.items() if part in name]:
                line = _summary(part or case, [(r["before"], r["after"]) for r in some])
                click.echo(f"{line} {sum(not r['failure'] for r in some)} exit 0.")
        wrong = sum(
            not r["failure"] and r["after"]["success"] > r.get("clean", 0) + scoring.MARGIN
            for r in done.values()
        )
        alone = [r["verdict"] for r in results.values() if not r["route"]]
        click.echo(f"{wrong} false successes. Left alone: {', '.join(alone) or 'none'}.")


@click.command()
@shared_option
@click.option("--only", default="^test", help="Take the models whose name matches this expression.")
@click.option("--case", "cases", type=click.Choice(CASES), multiple=True, default=list(CASES))
@click.option("--most", default=500, help="Images to trace, or to score a repair on.")
@click.option("--since", default=0, help="Sum up only the models from this seed on.")
def main(shared: Path, only: str, cases: list[str], most: int, since: int) -> None:
    for case in cases:
        (home := scoring.RESULTS / case).mkdir(parents=True, exist_ok=True)
        for recipe in photos.trained(only):
            if not (file := home / f"{recipe.name}.json").exists():
                work = partial(CASES[case], *photos.load(recipe, shared), most)
                result, seconds = scoring.timed(work)
                if result:
                    file.write_text(json.dumps({"seconds": round(seconds)} | result) + "\n")
        _print(case, _stored(case, since))


if __name__ == "__main__":
    main()
