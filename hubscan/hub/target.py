"""Where a push lands: a branch, an earlier pull request or a new one. Nothing here writes."""

from dataclasses import dataclass
from typing import Literal

from huggingface_hub import DiscussionComment, HfApi

from hubscan.errors import HubError
from hubscan.hub.changes import read_tree
from hubscan.hub.client import Moved
from hubscan.hub.snapshot import head
from hubscan.hub.source import SETTINGS_FILES
from hubscan.hub.weights import is_weight_file

Kind = Literal["check", "purify"]


@dataclass(frozen=True)
class Origin:
    """The commit that was scanned, and the revision by which the user named it."""

    repo_id: str
    revision: str | None
    commit: str


@dataclass(frozen=True)
class PullRequest:
    number: int
    description_id: str | None
    description: str
    title: str

    @property
    def ref(self) -> str:
        return f"refs/pr/{self.number}"


@dataclass(frozen=True)
class Target:
    """The commit goes on top of `parent`. For a pull request, `branch` is what it merges into."""

    branch: str
    parent: str
    new_branch: bool = False
    pull: PullRequest | None = None
    outdated: tuple[int, ...] = ()
    warning: str | None = None


def title_prefix(kind: Kind) -> str:
    """Starts the titles by which a rerun knows its own commits and pull requests."""
    return f"hubscan {kind}: "


def branch_target(api: HfApi, origin: Origin, kind: Kind, branch: str) -> Target:
    refs = api.list_repo_refs(origin.repo_id)
    if branch in (tag.name for tag in refs.tags):
        raise HubError(f"{branch} is a tag of {origin.repo_id}. Give --branch another name.")
    tip = next((ref.target_commit for ref in refs.branches if ref.name == branch), None)
    if tip is None:
        return Target(branch, origin.commit, new_branch=True)
    # New weights may follow a report, but a report on the old weights may not follow new ones.
    own = (title_prefix("check"), title_prefix(kind))
    reached, titles = _since(api, origin, tip)
    if not reached or not all(title.startswith(own) for title in titles):
        raise Moved(
            f"The branch {branch} of {origin.repo_id} has moved: it is at {tip[:12]}, not at the "
            f"scanned {origin.commit[:12]}. Scan that branch, or give --branch a new name."
        )
    return Target(branch, tip)


def pull_target(api: HfApi, origin: Origin, kind: Kind, user: str | None) -> Target:
    """A pull request that somebody else has added to is left alone."""
    tips = {ref.name: ref.target_commit for ref in api.list_repo_refs(origin.repo_id).branches}
    base = origin.revision if origin.revision and origin.revision in tips else "main"
    warning = _moved(api, origin, base, tips.get(base) or head(api, origin.repo_id, base))
    outdated, parent, current = [], origin.commit, None
    for pull in _own_pulls(api, origin.repo_id, kind, user, base) if user else ():
        tip = head(api, origin.repo_id, pull.ref)
        reached, titles = _since(api, origin, tip)
        own = [title.startswith(title_prefix(kind)) for title in titles]
        if reached and all(own) and current is None:
            parent, current = tip, pull
        elif not reached and own[0]:
            outdated.append(pull.number)
    return Target(base, parent, pull=current, outdated=tuple(outdated), warning=warning)


def _since(api: HfApi, origin: Origin, tip: str) -> tuple[bool, list[str]]:
    """Whether `tip` descends from the scanned commit, and the titles in between, newest first."""
    if tip == origin.commit:
        return True, []
    titles: list[str] = []
    for commit in api.list_repo_commits(origin.repo_id, revision=tip):
        if commit.commit_id == origin.commit:
            return True, titles
        titles.append(commit.title)
    return False, titles


def _moved(api: HfApi, origin: Origin, base: str, tip: str) -> str | None:
    """A warning if the base has moved, and an error if it holds another model by now."""
    if tip == origin.commit:
        return None
    where = f"{base} of {origin.repo_id}"
    if not _since(api, origin, tip)[0]:
        raise Moved(
            f"The scanned commit {origin.commit[:12]} is not part of {where}, so no pull request "
            "can start from it. Use --branch."
        )
    moved = f"{where} has moved from the scanned {origin.commit[:12]} to {tip[:12]}"
    if _model_files(api, origin.repo_id, tip) != _model_files(api, origin.repo_id, origin.commit):
        raise Moved(f"{moved}, and the model changed. Run again on {base}, or use --branch.")
    return f"{moved}. The model is the same, but the pull request may conflict."


def _model_files(api: HfApi, repo_id: str, commit: str) -> dict[str, str]:
    files = read_tree(api, repo_id, commit).items()
    return {
        name: file.blob_id for name, file in files if name in SETTINGS_FILES or is_weight_file(name)
    }


def _own_pulls(api: HfApi, repo_id: str, kind: Kind, user: str, base: str) -> list[PullRequest]:
    pulls = []
    for listed in api.get_repo_discussions(
        repo_id, author=user, discussion_type="pull_request", discussion_status="open"
    ):
        if listed.author != user or not listed.title.startswith(title_prefix(kind)):
            continue
        details = api.get_discussion_details(repo_id, listed.num)
        if (details.target_branch or "").removeprefix("refs/heads/") == base:
            comments = (e for e in details.events if isinstance(e, DiscussionComment))
            first = next((c for c in comments if c.author == user), None)
            comment_id, text = (first.id, first.content) if first else (None, "")
            pulls.append(PullRequest(listed.num, comment_id, text, listed.title))
    return sorted(pulls, key=lambda pull: -pull.number)
