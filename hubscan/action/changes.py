"""The files that the workflow's event changed."""

import json
import os
import re
from pathlib import Path
from typing import Any

from hubscan.action.git import GitError, credentials, git, paths
from hubscan.action.runner import annotate
from hubscan.errors import UsageError

COMMIT = re.compile(r"(?!0+$)[0-9a-f]{40,64}")


def tracked_files() -> list[str]:
    try:
        return paths("ls-files", "--recurse-submodules")
    except GitError as error:
        raise UsageError(
            f"The workspace is no git checkout ({error}). Run actions/checkout first, or name "
            "what to scan with the input models."
        ) from None


def changed_files() -> list[str] | None:
    """Deleted files and changed submodules count. None where there is nothing to compare with."""
    event = json.loads(Path(os.environ["GITHUB_EVENT_PATH"]).read_bytes())
    if (base := _base(os.environ["GITHUB_EVENT_NAME"], event)) is None:
        return None
    try:
        flags = ("--name-only", "--no-renames", "--ignore-submodules=none")
        return paths("diff", *flags, _fetched(base), "HEAD", "--")
    except GitError as error:
        annotate("notice", f"Every checkpoint is scanned, as the base is out of reach ({error}).")
        return None


def _base(name: str, event: dict[str, Any]) -> str | None:
    """A commit or a branch's ref."""
    if "pull_request" in event:
        return _pull_base(event["pull_request"])
    if name == "merge_group":
        return event["merge_group"]["base_sha"]
    if name != "push" or not event["ref"].startswith("refs/heads/"):
        return None
    if COMMIT.fullmatch(event["before"]):
        return event["before"]
    default = f"refs/heads/{event['repository']['default_branch']}"
    return None if event["ref"] == default else default


def _pull_base(pull: dict[str, Any]) -> str:
    """The commit object names its parents even in a shallow clone, which hides them elsewhere."""
    header = git("cat-file", "commit", "HEAD").partition("\n\n")[0]
    parents = re.findall(r"^parent (\w+)$", header, re.M)
    if parents[1:] == [pull["head"]["sha"]]:
        return parents[0]
    if git("rev-parse", "HEAD").strip() == pull["head"]["sha"]:
        return pull["base"]["sha"]
    raise UsageError(
        "The checkout is not that of the pull request, so its changes cannot be scanned. "
        "Use the pull_request event, with the default ref of actions/checkout."
    )


def _fetched(base: str) -> str:
    if COMMIT.fullmatch(base) and git("rev-list", "--ignore-missing", "-1", base, "--").strip():
        return base
    # A depth would make a full clone shallow for the job's later steps.
    shallow = git("rev-parse", "--is-shallow-repository").strip() == "true"
    flags = ["--no-tags", "--no-recurse-submodules", *["--depth=1"] * shallow]
    git("fetch", *flags, "--", "origin", base, config=credentials())
    return "FETCH_HEAD"
