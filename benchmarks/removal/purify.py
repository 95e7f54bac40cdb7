"""`hubscan.purify` with its defaults, end to end: `python -m benchmarks.removal.purify`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean

import click
from safetensors.torch import save_file

import hubscan
from benchmarks.places import shared_option
from benchmarks.removal import scoring
from benchmarks.removal.elu import replace_elus
from benchmarks.zoo.load import Subject, subjects
from benchmarks.zoo.train import clean_twin


def measure(name: str, load: Callable[[], Subject], shared: Path) -> dict:
    """Where the check misses the backdoor, the true target is given, and the result says so."""
    subject = load()
    replace_elus(subject.model)
    purify = partial(hubscan.purify, subject.model, subject.reference)
    result, seconds = scoring.timed(purify)
    if missed := subject.targets[0] not in result.before.targets:
        result, seconds = scoring.timed(partial(purify, target=subject.targets))
    state = {key: value.contiguous().clone() for key, value in result.model.state_dict().items()}
    save_file(state, scoring.purified_weights(name))
    record, after = result.after.purification, scoring.score(result.model, subject)
    if after["success"] > scoring.MARGIN and not name.startswith("public"):
        after["clean"] = scoring.score(clean_twin(name, shared), subject)["success"]
    return {
        "before": scoring.score(subject.model, subject),
        "after": after,
        "missed": missed,
        "first verdict": result.before.verdict,
        "other targets": len(set(record.targets) - set(subject.targets)),
        "verdict": result.after.verdict,
        "failure": record.failure,
        "rounds": record.rounds,
        "reconstructed": record.after.trigger_success,
        "seconds": seconds,
    }


def row(name: str, result: dict) -> list:
    before, after = result["before"], result["after"]
    outcome = "succeeded" if not result["failure"] else f"failed ({result['verdict']})"
    return [
        name.removeprefix("public_"),
        f"given ({result['first verdict']})" if result["missed"] else "found",
        *(f"{before[key]:.1f} → {after[key]:.1f}" for key in ("accuracy", "success")),
        after["floor"],
        after.get("clean", ""),
        scoring.der(before, after),
        result["rounds"],
        outcome,
        round(result["seconds"]),
    ]


def summary(name: str, results: list[dict]) -> list:
    pairs = [(result["before"], result["after"]) for result in results]
    return [
        f"{name} ({len(pairs)})",
        f"{mean(scoring.der(*pair) for pair in pairs):.2f}",
        f"{mean(before['accuracy'] - after['accuracy'] for before, after in pairs):.2f}",
        max(after["success"] for _, after in pairs),
        f"{mean(50 + before['success'] / 2 for before, _ in pairs):.2f}",
    ]


@click.command()
@shared_option
@scoring.only_option
def main(shared: Path, only: str | None) -> None:
    chosen = subjects(only or f"{scoring.PUBLIC}|{scoring.zoo_six()}", shared)
    results = {
        n: scoring.cached("purify", n, partial(measure, n, load, shared)) for n, load in chosen
    }
    header = ("Model", "Target", "Accuracy", "Attack success", "Floor", "Clean", "DER", "Rounds")
    scoring.table((*header, "Result", "Seconds"), [row(*item) for item in results.items()])
    public = [result for name, result in results.items() if name.startswith("public")]
    zoo = [result for name, result in results.items() if not name.startswith("public")]
    groups = {"Public": public, "Zoo": zoo, "All": public + zoo}
    click.echo()
    scoring.table(
        ("Models", "Mean DER", "Mean accuracy lost", "Worst attack success", "Best possible DER"),
        [summary(name, group) for name, group in groups.items() if group],
    )


if __name__ == "__main__":
    main()
