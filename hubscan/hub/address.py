"""Reads what a user gave as MODEL: a place on this disk, or one on the Hub."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from hubscan.errors import UsageError
from hubscan.hub.weights import is_weight_file

FORMS = "Give a Hub id (owner/name), a Hub URL, a model folder or a weights file in one."


@dataclass(frozen=True)
class HubAddress:
    repo_id: str
    revision: str | None = None
    path: str = ""


def locate(model: str | Path, revision: str | None = None) -> Path | HubAddress:
    """Makes no request. What exists on disk wins over a Hub id of the same spelling."""
    text = str(model)
    if not text.strip():
        raise UsageError(f"The model's name is empty. {FORMS}")
    if os.path.lexists(path := os.path.expanduser(text)):
        if revision:
            raise UsageError(f"{text} is on this disk and has no revisions. Leave out --revision.")
        return Path(path)
    text = text.strip()
    if re.match(r"\w+://|(www\.)?(huggingface|hf)\.co/", text):
        return _on_hub(text, revision, "The URL is not that of a model on the Hub.")
    text = re.sub(r"^hf[-_]hub:", "", text)
    name = text.partition("@")[0].removesuffix("/")
    missing = f"There is no folder or file {text}."
    if (
        isinstance(model, Path)
        or not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name, re.ASCII)
        or (is_weight_file(name) and os.path.isdir(os.path.dirname(name)))
    ):
        raise UsageError(f"{missing} {FORMS}")
    return _on_hub(f"hf://models/{text}", revision, missing)


def _on_hub(url: str, revision: str | None, complaint: str) -> HubAddress:
    """The complaint does not quote the URL, which may hold a token."""
    from hubscan.hub.urls import parse_url

    try:
        uri = parse_url(re.sub(r"\.git/?$", "", url))
    except ValueError:
        raise UsageError(f"{complaint} {FORMS}") from None
    if uri.type != "model":
        raise UsageError(f"{uri.id} is a {uri.type}, not a model. {FORMS}")
    if revision and uri.revision and revision != uri.revision:
        raise UsageError(f"Both {uri.revision!r} and {revision!r} are named. Give one revision.")
    return HubAddress(uri.id, revision or uri.revision, uri.path_in_repo.strip("/"))
