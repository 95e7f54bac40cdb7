"""The first step: decides what to scan, so that a push without checkpoints installs nothing."""

import hashlib
import json
import os
import re
from pathlib import Path

from hubscan.action import install
from hubscan.action.changes import changed_files, tracked_files
from hubscan.action.checkpoints import affected, expanded, is_excluded
from hubscan.action.git import paths
from hubscan.action.runner import annotate, given, given_lines, set_outputs, summarise, switched_on
from hubscan.errors import UsageError

HUB_MODEL = re.compile(r"[/@](huggingface|hf)\.co[/:](?!datasets/|spaces/)")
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
            _report_absent(path)
    return affected(kept, touched)


def _report_absent(submodule: str) -> None:
    """Most submodules hold code, but a model's repo on the Hub must not go through unscanned."""
    absent = f"The submodule {submodule} is not checked out, and so is not scanned."
    if os.path.isfile(".gitmodules"):
        entries = paths("config", "--file=.gitmodules", "--list")
        values = dict(entry.partition("\n")[::2] for entry in entries)
        for key, value in values.items():
            url = values.get(key.removesuffix("path") + "url", "")
            if value == submodule and HUB_MODEL.search(url):
                raise UsageError(f"{absent} Check out submodules, or list it in the input exclude.")
    annotate("warning", absent)
