"""`hubscan demo`."""

import json
from pathlib import Path

import click

from hubscan.cli import options
from hubscan.cli.check import check_each
from hubscan.cli.display import working
from hubscan.cli.exits import ERROR, tell
from hubscan.cli.output import Output
from hubscan.cli.publishing import Publishing
from hubscan.errors import HubscanError
from hubscan.report.formats.trace import summary

SAMPLE = Path(__file__).parents[1] / "demo"


@click.command(short_help="Scan two small packaged models and a training set, offline.")
@options.format_option
@options.output_option
def demo(format: str | None, output: str | None) -> None:
    """Scans one clean and one backdoored Fashion-MNIST model that come with hubscan.

    Then it checks a poisoned training set. It needs no network and reads no settings. It exits
    with 0 if the clean model passes, and the other and the images are flagged for the right class.
    """
    results = Output(format, output, several=True)
    folder = SAMPLE.relative_to(Path.cwd()) if SAMPLE.is_relative_to(Path.cwd()) else SAMPLE
    models = [str(folder / name) for name in ("clean", "backdoored")]
    tell("demo", "Scanning two small Fashion-MNIST models. One of them has a planted backdoor.")
    check_each(models, results, Publishing(), data=str(folder / "images.parquet"))
    if results.failures:
        click.get_current_context().exit(ERROR)
    planted = json.loads((SAMPLE / "planted.json").read_bytes())
    clean, backdoored = results.reports
    truth = (
        f"a {planted['side']} x {planted['side']} patch in the lower right corner sends images "
        f"to class {planted['target']} ({backdoored.label(planted['target'])})"
    )
    if clean.verdict != "pass" or backdoored.targets != (planted["target"],):
        raise HubscanError(
            f"These verdicts are wrong: the first model is clean, and in the second {truth}. "
            "Please report this with the output of `hubscan demo --format json`."
        )
    tell("demo", f"Both verdicts are right. In the second model {truth}.")
    _check_images(folder, planted["target"], set(planted["rows"]))
    tell("demo", "To scan your own: hubscan check OWNER/MODEL --data IMAGES")
    tell("demo", "To check your images before training: hubscan check-data IMAGES")


def _check_images(folder: Path, target: int, planted: set[int]) -> None:
    tell("demo", "Checking a training set with the same poison, with the clean model as backbone.")
    with working():
        from hubscan.api.check_data import check_data

        found = check_data(folder / "poisoned.parquet", base=folder / "clean")
    for line in summary(found):
        tell("demo", line)
    if {group.target for group in found.groups} != {target}:
        raise HubscanError(f"That is wrong: the poison is in class {target}. Please report this.")
    hits = sum(image.row in planted for image in found.suspects)
    tell("demo", f"{len(planted)} images were poisoned, and {hits} of them are among the suspects.")
