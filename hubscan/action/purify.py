"""The step that purifies what the scan flagged."""

import json
import os
from pathlib import Path
from typing import Any

import click

from hubscan.action.results import Log, link, new_folder
from hubscan.action.runner import annotate, set_outputs, summarise, switched_on
from hubscan.action.scan import arguments, run
from hubscan.api.purify import purify as purify_model
from hubscan.cli import options
from hubscan.cli.display import working
from hubscan.cli.exits import ERROR
from hubscan.cli.publishing import Publishing
from hubscan.errors import HubscanError
from hubscan.report.formats.markdown import escape, markdown
from hubscan.report.report import Report
from hubscan.report.wording import purification_sentence


def purify() -> None:
    run(_purify, [report.model.name for report in _reports()], arguments())


def _reports() -> list[Report]:
    lines = Path(os.environ["HUBSCAN_REPORT"]).read_bytes().splitlines()
    return [Report.from_dict(json.loads(line)) for line in lines]


@click.command()
@options.data_options
@options.scan_options
@options.config_option
def _purify(**choices: Any) -> None:
    publishing = Publishing("purify", push=switched_on("push"), publish_trigger=False)
    output, folders, urls, sections = Log(), [], [], []
    for model in (report.model for report in _reports() if report.fails("flagged")):
        with output.catching(model.name):
            publishing.preflight(model.name, model.revision)
            folder = new_folder() / "purified"
            with working():
                result = purify_model(model.name, revision=model.revision, output=folder, **choices)
            output.add(after := result.after.without_pictures())
            # The folder goes with the runner, so nobody could repeat its scan.
            sections.append(markdown(after, title=f"Purification of {model.name}", repeat=False))
            if not (result.folder and result.succeeded):
                raise HubscanError(purification_sentence(after) or "It is no longer flagged.")
            folders.append(str(result.folder))
            if url := publishing.deliver(after, purified=result.folder, original=result.before):
                urls.append(url)
    problems = [f"{failure.name}: {failure.message}" for failure in output.failures]
    for problem in problems:
        annotate("error", problem)
    summarise([*(f"**Error:** {escape(p)}\n" for p in problems), *sections, *map(link, urls)])
    set_outputs(
        purified="\n".join(folders),
        pull_requests="\n".join([*os.environ["HUBSCAN_PULL_REQUESTS"].split(), *urls]),
        exit_code=ERROR if problems else "",
    )
