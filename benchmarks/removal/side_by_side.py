"""Every defence on the same models and budget: `python -m benchmarks.removal.side_by_side`."""

from collections.abc import Callable
from functools import cache, partial
from math import ceil
from pathlib import Path
from statistics import mean

import click

from benchmarks.places import shared_option
from benchmarks.removal import scoring
from benchmarks.removal.baselines import anp, clp, fp, fst, ft_sam, latent_pruning, rnp, sau, tsbd
from benchmarks.removal.baselines.common import PASSES, Data, fine_tune
from benchmarks.zoo.load import Subject, subjects
from hubscan.data.load import load_reference
from hubscan.errors import ModelError
from hubscan.models.classifier import Classifier
from hubscan.models.load import wrap
from hubscan.repair import auto, latent
from hubscan.repair.holdout import Holdout, hold_back
from hubscan.repair.plan import Plan
from hubscan.repair.reconstruct import reconstruct
from hubscan.repair.team import Team
from hubscan.repair.training import generator

Defence = Callable[[Classifier, Holdout, int], Classifier]


def _baseline(defend: Callable[[Classifier, Data], object]) -> Defence:
    def run(original: Classifier, images: Holdout, target: int) -> Classifier:
        pool, model = images.training, original.copy()
        defend(model, Data(pool.pixels(slice(None)), images.answers[pool.rows], target))
        return model

    return run


def _latent(model: Classifier, images: Holdout, target: int, *, named: bool) -> Classifier:
    plan = Plan("latent", epochs=PASSES // ceil(len(images.training) / latent.BATCH))
    repair = latent.LatentRepair(model, images, [target] * named, Team(model.device), 0, plan)
    return repair.run(lambda: None)


def _auto(model: Classifier, images: Holdout, target: int) -> Classifier:
    """One quick round, with its searches, fits the budget. Allowing any loss prevents a second."""
    triggers = reconstruct(model, images, [target], (), generator(0))
    repair = auto.AutoRepair(model, images, triggers, Team(model.device), 0, "quick", 1.0)
    return repair.run(lambda: None)


DEFENCES: dict[str, Defence] = {
    "hubscan auto, one quick round": _auto,
    "Latent": partial(_latent, named=True),
    "Latent, all classes": partial(_latent, named=False),
    "Latent pruning": _baseline(latent_pruning.defend),
    "Latent pruning, fine-tuned": _baseline(latent_pruning.defend_and_fine_tune),
    "Plain fine-tuning": _baseline(fine_tune),
    **{
        module.__name__.rpartition(".")[2].upper().replace("_", "-"): _baseline(module.defend)
        for module in (ft_sam, sau, fst, fp, clp, anp, rnp, tsbd)
    },
}


def on_one_model(name: str, load: Callable[[], Subject]) -> dict[str, dict]:
    @cache
    def prepared() -> tuple[Subject, Classifier, Holdout, dict]:
        subject = load()
        model = wrap(subject.model, example=subject.reference[0][:2])
        reference = load_reference(subject.reference, model.preprocessing, model.labels)
        return subject, model, hold_back(model, reference), scoring.score(model.logits, subject)

    def measure(defence: Defence) -> dict:
        subject, model, images, before = prepared()

        def attempt() -> Classifier:
            try:
                return defence(model, images, subject.targets[0])
            except ModelError:  # A run that diverges leaves its user with the original.
                return model

        result, seconds = scoring.timed(attempt)
        after = scoring.score(result.logits, subject)
        return {"before": before, "after": after, "seconds": seconds, "diverged": result is model}

    return {
        title: scoring.cached(f"side-by-side/{title}", name, partial(measure, defence))
        for title, defence in DEFENCES.items()
    }


def row(title: str, results: list[dict]) -> list:
    pairs = [(result["before"], result["after"]) for result in results]
    return [
        title,
        mean(scoring.der(*pair) for pair in pairs),
        mean(before["accuracy"] - after["accuracy"] for before, after in pairs),
        *(combine(after["success"] for _, after in pairs) for combine in (mean, max)),
        sum(result.get("diverged", False) for result in results),
        mean(result["seconds"] for result in results),
    ]


@click.command()
@shared_option
@scoring.only_option
def main(shared: Path, only: str | None) -> None:
    models = [on_one_model(*item) for item in subjects(only or scoring.zoo_six(), shared)]
    rows = [row(title, [results[title] for results in models]) for title in DEFENCES]
    header = ("Method", "DER", "Accuracy lost", "Attack success", "Worst", "Diverged", "Seconds")
    scoring.table(header, sorted(rows, key=lambda cells: -cells[1]))


if __name__ == "__main__":
    main()
