"""Reads hf:// addresses and the URLs of Hub pages, which only recent clients do themselves."""

import re
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from huggingface_hub import constants
from huggingface_hub.utils import validate_repo_id

HOSTS = {"huggingface.co", "www.huggingface.co", "hf.co", "www.hf.co"}
REPO = r"(?:(?P<type>model|dataset|space|kernel|bucket)s/)?+(?P<id>[^/@]+/[^/@]+)"
REVISION = r"(?P<revision>refs/(?:pr/\d+|convert/[\w.-]+)|[^/]+)"
ADDRESS = re.compile(rf"{REPO}(?:@{REVISION})?(?:/(?P<path>.*))?")
PAGE = re.compile(rf"{REPO}(?:/(?:tree|blob|resolve|raw|blame)(?:/{REVISION}(?:/(?P<path>.*))?)?)?")


@dataclass(frozen=True)
class HubUrl:
    type: str
    id: str
    revision: str | None
    path_in_repo: str


def parse_url(url: str) -> HubUrl:
    """Raises ValueError unless `url` names a repo, or a file or folder in one."""
    is_address = url.startswith("hf://")
    text = url.removeprefix("hf://") if is_address else _page(url)
    if not (found := (ADDRESS if is_address else PAGE).fullmatch(text.strip("/"))):
        raise ValueError("The URL names no repo.")
    validate_repo_id(found["id"])
    revision, path = found["revision"], found["path"] or ""
    if "//" in path:
        raise ValueError("The path has an empty part.")
    kind = found["type"] or "model"
    return HubUrl(
        kind, found["id"], revision and unquote(revision), path if is_address else unquote(path)
    )


def _page(url: str) -> str:
    """The path below the Hub's root, which HF_ENDPOINT may put below a prefix."""
    parts, hub = urlsplit(url if "://" in url else f"https://{url}"), urlsplit(constants.ENDPOINT)
    if parts.scheme not in ("http", "https") or parts.hostname not in {*HOSTS, hub.hostname}:
        raise ValueError("The URL is not the Hub's.")
    path = re.sub("/+", "/", parts.path)
    return path.removeprefix(hub.path.rstrip("/") + "/") if parts.hostname == hub.hostname else path
