"""The step that scans. It goes through the command line's options, and so reads its settings."""

import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import click

from hubscan.action import cache, lfs, results
from hubscan.action.runner import given, switched_on
from hubscan.api.audit.find import is_classifier
from hubscan.cli import options
from hubscan.cli.check import check_each
from hubscan.cli.publishing import Publishing
from hubscan.errors import UsageError
from hubscan.hub.weights import peek
from hubscan.report.records import Failure
from hubscan.report.report import FailOn, Report

SHARED_INPUTS = ("data", "train-data", "base", "split", "method", "effort", "config")
STRAY = (
    "These weights lie in no model folder, so they cannot be scanned. Put them beside their timm "
    "or transformers config.json, or list them in the input exclude."
)
OTHER_TASK = "If this is no image classifier, list it in the input exclude."


def arguments(*names: str) -> list[str]:
    """The inputs as options. One that is not given leaves the choice to the settings file."""
    return [f"--{name}={given(name)}" for name in (*SHARED_INPUTS, *names) if given(name)]


@dataclass(frozen=True)
class _Publishing(Publishing):
    """A model that is about to be purified gets that pull request alone."""

    purifying: bool = False
    urls: list[str] = field(default_factory=list)

    def deliver(self, report: Report, **how: Any) -> None:
        waits = self.push and self.purifying and report.fails("flagged")
        if not waits and (url := super().deliver(report, **how)):
            self.urls.append(url)


def scan() -> None:
    run(_scan, json.loads(os.environ["HUBSCAN_WORK"])["models"], arguments("fail-on"))


def run(command: click.Command, models: list[str], words: list[str]) -> None:
    """The settings must know the `models`, since they are not taken from a model's folder."""
    outer = click.Context(command)
    outer.meta["hubscan.typed"] = {"models": models}
    command.main(words, "hubscan", standalone_mode=False, parent=outer)


@click.command()
@options.data_options
@options.scan_options
@options.skip_weights_option
@options.fail_on_option
@options.config_option
def _scan(fail_on: FailOn, **choices: Any) -> None:
    work = json.loads(os.environ["HUBSCAN_WORK"])
    publishing = _Publishing(
        write_card=switched_on("write-card"),
        push=switched_on("push"),
        publish_trigger=False,
        purifying=switched_on("purify"),
    )
    output = results.Log()
    for path in work["strays"]:
        with output.catching(path):
            raise UsageError(STRAY)
    lfs.fetch(
        [*work["models"], *filter(None, [choices["base"]])], choices["data"], choices["train_data"]
    )
    if downloads := os.environ.get("HUBSCAN_DOWNLOADS"):
        cache.unpack(Path(downloads))
    check_each(work["models"], output, publishing, **choices)
    failures = output.failures if given("models") else list(map(_with_way_out, output.failures))
    results.hand_over(output.reports, failures, fail_on, publishing.urls)
    if downloads:
        cache.pack(output.reports, Path(downloads), os.environ["HUBSCAN_DOWNLOADS_PREFIX"])


def _with_way_out(failure: Failure) -> Failure:
    """Another task's model is not passed over: one edit to a config would then dodge the scan."""
    folder = Path(failure.name)
    config = peek(folder / "config.json") or peek(folder / "adapter_config.json")
    if config and not is_classifier(config, os.listdir(folder)):
        return replace(failure, message=f"{failure.message} {OTHER_TASK}")
    return failure
