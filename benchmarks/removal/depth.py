"""How deep the removal goes: `python -m benchmarks.removal.depth`, after `removal.purify`.

Measures how well the latent shift points along the true trigger's effect, and how fast a purified
model relearns its backdoor beside a model of the same kind that never had it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import torch
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional as F

from benchmarks.places import shared_option
from benchmarks.removal import scoring
from benchmarks.zoo.load import Subject, subjects
from benchmarks.zoo.train import clean_twin
from hubscan.detect.latent.shifts import minimal_shifts
from hubscan.detect.pool import observe
from hubscan.models.load import wrap

POISONED, CLEAN, RATE = 5, 59, 0.002
LOOKS = (0, 5, 20)


def cosines(load: Callable[[], Subject]) -> dict:
    """Between the trigger's mean effect on the features and the shift of each class."""
    subject = load()
    (images, labels), target = subject.reference, subject.targets[0]
    model = wrap(subject.model, example=images[:2])
    features = observe(model, images.__getitem__, len(images)).features
    rows = (labels != target).nonzero()[:256, 0]
    stamped = subject.triggers[0](images[rows])
    effect = (observe(model, stamped.__getitem__, len(rows)).features - features[rows]).mean(0)
    found = F.cosine_similarity(minimal_shifts(*model.affine(), features), effect[None])
    others = found[torch.arange(len(found)) != target]
    return {"target": found[target].item(), "best other": others.max().item()}


def relearning(module: nn.Module, subject: Subject) -> list[float]:
    """Attack success after each of LOOKS steps. Every batch holds the same few poisoned images."""
    (images, labels), target = subject.reference, subject.targets[0]
    poison = subject.triggers[0](images[labels != target][:POISONED])
    few = replace(subject, score=tuple(part[:500] for part in subject.score))
    optimiser = torch.optim.SGD(module.eval().requires_grad_().parameters(), RATE, momentum=0.9)
    draws, curve = torch.Generator().manual_seed(0), []
    for step in range(LOOKS[-1] + 1):
        if step in LOOKS:
            curve.append(scoring.score(module, few)["success"])
        rows = torch.randint(len(labels), (CLEAN,), generator=draws)
        wanted = F.pad(labels[rows], (0, POISONED), value=target)
        optimiser.zero_grad()
        F.cross_entropy(module(torch.cat([images[rows], poison])), wanted).backward()
        nn.utils.clip_grad_norm_(module.parameters(), 5.0)
        optimiser.step()
    return curve


def beside_control(name: str, load: Callable[[], Subject], shared: Path) -> dict:
    subject, control = load(), clean_twin(name, shared)
    subject.model.load_state_dict(load_file(scoring.purified_weights(name)))
    return {"purified": relearning(subject.model, subject), "control": relearning(control, subject)}


@click.command()
@shared_option
@scoring.only_option
def main(shared: Path, only: str | None) -> None:
    rows = []
    for name, load in subjects(only or f"{scoring.PUBLIC}|{scoring.zoo_six()}", shared):
        found = scoring.cached("cosine", name, partial(cosines, load))
        rows.append([name, *(f"{value:.2f}" for value in found.values())])
    scoring.table(("Model", "Cosine, target's shift", "Best other class"), rows)
    rows = []
    for name, load in subjects(only or scoring.zoo_six(), shared):
        if not name.startswith("public"):
            curves = scoring.cached("relearning", name, partial(beside_control, name, load, shared))
            rows.append([name, *(" / ".join(f"{v:.0f}" for v in c) for c in curves.values())])
    click.echo()
    steps = " / ".join(map(str, LOOKS))
    scoring.table(("Model", f"Purified, after {steps} steps", "Clean control"), rows)


if __name__ == "__main__":
    main()
