"""The first step: decides what to scan, so that a push without checkpoints installs nothing."""

import hashlib
import json
import os
from pathlib import Path

from hubscan.action import install
from hubscan.action.changes import changed_files, tracked_files
from hubscan.action.checkpoints import affected, expanded, is_excluded
from hubscan.action.runner import annotate, given, given_lines, set_outputs, summarise, switched_on

NOTHING = "No new or changed checkpoint was found, so nothing was scanned."


def plan() -> None:
    models, strays = (_named(), []) if given("models") else _changed()
    if not (models or strays):
        print(NOTHING)
        summarise([f"## Backdoor scan\n\n{NOTHING}\n"])
        set_outputs(verdict="none")
        return
    set_outputs(work=json.dumps({"models": models, "strays": strays}))
    if switched_on("cache"):
        folder = Path(os.environ["RUNNER_TEMP"], "hubscan-downloads")
        set_outputs(downloads=folder, downloads_prefix=_downloads_prefix())
    if given("python"):
        set_outputs(python=given("python"))
    else:
        set_outputs(python=install.interpreter(), venv=install.venv(), key=install.cache_key())


def _downloads_prefix() -> str:
    """Jobs that scan other things keep caches of their own."""
    job = [os.environ.get("GITHUB_JOB"), *map(given, ("models", "data", "base", "config"))]
    return f"hubscan-downloads-{hashlib.sha256(json.dumps(job).encode()).hexdigest()[:16]}-"


def _named() -> list[str]:
    return list(dict.fromkeys(model for line in given_lines("models") for model in expanded(line)))


def _changed() -> tuple[list[str], list[str]]:
    tracked, changed, patterns = tracked_files(), changed_files(), given_lines("exclude")
    kept = [path for path in tracked if not is_excluded(path, patterns)]
    touched = kept if changed is None else [p for p in changed if not is_excluded(p, patterns)]
    for path in set(touched).intersection(kept):
        if os.path.isdir(path) and not os.listdir(path):
            annotate("warning", f"The submodule {path} is not checked out, and so is not scanned.")
    return affected(kept, touched)
