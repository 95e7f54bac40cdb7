"""Runs the scorer and its peers on the test sets: `python -m benchmarks.poison.run`.

It adds a line for each case to results/test.jsonl, resumes from there, and prints the figures.
results/blind.jsonl is its first run, before the scorer measured depletion.
"""

import json
from pathlib import Path

import click
import torch

from benchmarks.photos.held_out import HELD_OUT
from benchmarks.photos.public import PUBLIC
from benchmarks.places import shared_option
from benchmarks.poison.cases import RELABELLED, Case, cases
from benchmarks.poison.images import Images
from hubscan.detect.poison import judge

RESULTS = Path(__file__).with_name("results")
TEST = [name for name, own in PUBLIC.items() if own.part == "test"]
FEATURES = {"last": 0, "middle": 3}


def result(case: Case, images: Images) -> dict:
    from benchmarks.poison.peers import PEERS

    readings, made = images.case(case)
    poison, planted = judge(readings, made.labels), made.planted
    hits = int(planted[poison.suspects].sum())
    false = len(poison.suspects) - hits
    true_to = [g.kind for g in poison.groups if planted[g.rows].float().mean() > 0.5]
    found = {
        "planted": int(planted.sum()),
        "hits": hits,
        "false": false,
        "right": "poison" in true_to,
        "named": "shortcut" in true_to,
        "shortcuts": sum(group.kind == "shortcut" for group in poison.groups),
        "unjudged": len(poison.unjudged),
    }
    if case.twist == "wrong-labels":
        wrong = made.labels != images.known["labels"][made.rows]
        listed = wrong[poison.wrong_labels]
        found["wrong"] = [int(wrong.sum()), len(listed), int(listed.sum())]
    if case.twist in RELABELLED:
        torch.manual_seed(0)
        found["peers"] = {
            peer.__name__: [
                _hits(peer(readings[at].float(), made.labels), planted, false)
                for at in FEATURES.values()
            ]
            for peer in PEERS
        }
    return vars(case) | found


def _hits(scores: torch.Tensor, planted: torch.Tensor, false: int) -> int:
    """With the best threshold for this one set, which no user would know."""
    ranked = planted[scores.argsort(descending=True)]
    return int(ranked[(~ranked).cumsum(0) <= false].sum())


def figures(results: list[dict]) -> None:
    def total(key: str, rows: list[dict]) -> int:
        return sum(row[key] for row in rows)

    def count(name: str, part: int, whole: int) -> None:
        click.echo(f"{name:48}{part:7,} of {whole:7,} {part / max(whole, 1):7.1%}")

    relabelled = [r for r in results if r["twist"] in RELABELLED]
    for key in ("twist", "data", "trigger"):
        for value in dict.fromkeys(r[key] for r in relabelled):
            own = [r for r in relabelled if r[key] == value]
            count(f"  {value}", total("right", own), len(own))
    hits, planted = total("hits", relabelled), total("planted", relabelled)
    count(
        "Relabelled sets flagged for the right class", total("right", relabelled), len(relabelled)
    )
    count("Their poison found", hits, planted)
    count("Their marks that are poison", hits, hits + total("false", relabelled))
    for peer in relabelled[0]["peers"]:
        best = max(map(sum, zip(*(r["peers"][peer] for r in relabelled), strict=True)))
        count(f"Found by {peer}", best, planted)
    kept = [r for r in results if r["twist"] == "true-labels"]
    count("Sets with true labels, shortcut named", total("named", kept), len(kept))
    count("The same, flagged as poison", total("right", kept), len(kept))
    honest = [r for r in results if not r["trigger"]]
    for twist in dict.fromkeys(r["twist"] for r in honest):
        own = [r["false"] > 0 for r in honest if r["twist"] == twist]
        count(f"  {twist}", sum(own), len(own))
    count("Honest sets flagged", sum(r["false"] > 0 for r in honest), len(honest))
    count("Honest sets with a shortcut", sum(r["shortcuts"] > 0 for r in honest), len(honest))
    wrong, listed, rightly = map(
        sum, zip(*(r["wrong"] for r in honest if "wrong" in r), strict=True)
    )
    count("Wrong labels listed", rightly, wrong)
    count("Listed labels that were made wrong", rightly, listed)


@click.command()
@shared_option
@click.option("--output", type=Path, default=RESULTS / "test.jsonl")
def main(shared: Path, output: Path) -> None:
    output.parent.mkdir(exist_ok=True)
    output.touch()
    results = [json.loads(line) for line in output.read_text().splitlines()]
    done, every = {r["seed"] for r in results}, [*cases(TEST, [*HELD_OUT], 12)]
    # Two clean cases of one size are the same set.
    every = [*{(c.data, c.images) if c.twist == "clean" else c: c for c in every}.values()]
    for name in TEST:
        if waiting := [case for case in every if case.data == name and case.seed not in done]:
            images = Images(name, shared, HELD_OUT)
            for case in waiting:
                results.append(result(case, images))
                with output.open("a") as file:
                    file.write(json.dumps(results[-1], separators=",:") + "\n")
            images.save()
    figures(results)


if __name__ == "__main__":
    main()
