"""The publishing options that `check` and `purify` share.

@publishing_options(write_card=True)        # the command gets the argument `publishing`
publishing.preflight(model, revision, token)            # before the long work
publishing.deliver(report, token=token)                 # check
publishing.deliver(after, purified=folder, original=before, token=token)    # purify
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hubscan.errors import UsageError

if TYPE_CHECKING:
    from hubscan.hub.changes import Changes
    from hubscan.hub.push import Push, Pushed
    from hubscan.hub.target import Kind, Origin
    from hubscan.report.report import Report

WRITE_CARD = click.option(
    "--write-card", is_flag=True, help="Add the report to the README.md of the model's folder."
)
OPTIONS = (
    click.option("--push", is_flag=True, help="Open or update a pull request on the Hub."),
    click.option("--branch", metavar="NAME", help="Push to this branch, with no pull request."),
    click.option("--dry-run", is_flag=True, help="Show what publishing would change, and stop."),
    click.option(
        "--publish-trigger/--no-publish-trigger",
        default=None,
        help="Publish a report's working trigger, and the names and pictures of images. "
        "By default hubscan asks, and leaves them out if there is no terminal.",
    ),
)


def publishing_options(*, write_card: bool = False) -> Callable[[Any], Any]:
    """With `write_card` the command publishes reports; without, purified weights."""

    def decorate(command: Any) -> Any:
        @functools.wraps(command)
        def gathered(*args: Any, **values: Any) -> Any:
            branch = values.pop("branch")
            publishing = Publishing(
                "check" if write_card else "purify",
                values.pop("write_card", False),
                values.pop("push") or branch is not None,
                branch,
                values.pop("dry_run"),
                values.pop("publish_trigger"),
            )
            return command(*args, publishing=publishing, **values)

        for option in reversed((WRITE_CARD, *OPTIONS) if write_card else OPTIONS):
            gathered = option(gathered)
        return gathered

    return decorate


@dataclass(frozen=True)
class Publishing:
    """Both steps do nothing unless publishing was asked for, and raise HubscanError on failure."""

    kind: "Kind" = "check"
    write_card: bool = False
    push: bool = False
    branch: str | None = None
    dry_run: bool = False
    publish_trigger: bool | None = None

    def preflight(self, model: str, revision: str | None = None, token: str | None = None) -> None:
        """Checks the destination, the card and the token. Downloads no weights."""
        if not (self.push or self.write_card):
            if self.dry_run:
                raise UsageError(
                    "--dry-run previews publishing. Add --push or another such option."
                )
            return
        from hubscan.hub.source import survey
        from hubscan.hub.target import Origin
        from hubscan.hub.weights import all_weight_sets
        from hubscan.publish import folder, remote

        source, _ = survey(model, revision, token)
        if self.push and not source.repo_id:
            raise UsageError(
                "The model is on this disk, and a push goes to the Hub repo that was scanned. "
                "Give a Hub id, or upload the folder with `hf upload`."
            )
        if self.write_card and source.repo_id:
            raise UsageError(f"{source.name} is on the Hub. Use --push in place of --write-card.")
        if source.subfolder or (source.weights_file and len(all_weight_sets(source)) > 1):
            raise UsageError(
                f"{source.name} is only part of what its card speaks for. Name the whole model."
            )
        if source.repo_id and source.commit:
            origin = Origin(source.repo_id, source.revision, source.commit)
            remote.preflight(self._push(origin, token))
        else:
            folder.preflight(source.folder)

    def deliver(
        self,
        report: "Report",
        *,
        purified: Path | None = None,
        original: "Report | None" = None,
        token: str | None = None,
    ) -> str | None:
        """Returns the URL of the pull request or branch. All messages go to standard error.

        With `purified`, `report` is the check of that folder and `original` that of the Hub model.
        """
        if not (self.push or self.write_card):
            return None
        from hubscan.hub.source import survey
        from hubscan.hub.target import Origin
        from hubscan.publish import files, folder, remote

        model = (original or report).model
        report = self._with_consent(report)
        if self.write_card:
            source, _ = survey(Path(model.name))
            files.refuse_changed(model, source)
            place = source.folder
            self._list(folder.write_card(report, place, dry_run=self.dry_run), str(place))
            return None
        if not (model.repo_id and model.commit):
            raise UsageError(f"{model.name} did not come from the Hub, so it cannot be pushed.")
        push = self._push(Origin(model.repo_id, model.revision, model.commit), token)
        if purified:
            return self._announce(remote.push_purified(push, report, purified), model.repo_id)
        return self._announce(remote.push_report(push, report), model.repo_id)

    def _push(self, origin: "Origin", token: str | None) -> "Push":
        from hubscan.hub.client import connect
        from hubscan.hub.push import Push

        return Push(connect(token), origin, self.kind, self.branch, self.dry_run)

    def _with_consent(self, report: "Report") -> "Report":
        discreet = report.without_pictures()
        if self.publish_trigger or discreet.to_dict() == report.to_dict():
            return report
        if self.publish_trigger is None:
            question = (
                "The report shows a working trigger, or names and shows some of your images. "
                "Anyone who can read the card could use them. Publish them?"
            )
            if not self.dry_run and _somebody_to_ask() and click.confirm(question, err=True):
                return report
            _say("The trigger and your images are left out; --publish-trigger adds them.")
        return discreet

    def _announce(self, pushed: "Pushed", repo_id: str) -> str | None:
        if pushed.target.warning:
            _say(f"Warning: {pushed.target.warning}")
        place = f"{repo_id}@{pushed.revision}" if pushed.revision else repo_id
        if pushed.changes and not pushed.revision:
            place = f"a new pull request on {repo_id}"
        self._list(pushed.changes, place)
        for number in pushed.target.outdated if pushed.revision or pushed.changes else ():
            _say(f"  {'close' if self.dry_run else 'closed'} the outdated pull request #{number}")
        if pushed.url and not self.dry_run:
            _say(f"{'Branch' if self.branch else 'Pull request'}: {pushed.url}")
        return None if self.dry_run else pushed.url

    def _list(self, changes: "Changes", place: str) -> None:
        if not changes:
            _say(f"{place} is up to date.")
            return
        _say(f"Dry run. This would change in {place}:" if self.dry_run else f"Wrote to {place}:")
        groups = {"add": changes.added, "replace": changes.replaced, "delete": changes.deleted}
        for verb, names in groups.items():
            for name in names:
                _say(f"  {verb:8}{name}")


def _somebody_to_ask() -> bool:
    return bool(sys.stdin and sys.stdin.isatty() and sys.stderr.isatty())


def _say(line: str) -> None:
    from hubscan.report.formats.text import inert
    from hubscan.report.wording import printable

    click.echo(inert(printable(line)), err=True)
