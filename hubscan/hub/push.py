"""Writes one atomic commit on top of a scanned one, as a pull request or to a branch."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, get_token

from hubscan.errors import HubError, UsageError
from hubscan.hub.changes import Changes, Content, changes, read_tree
from hubscan.hub.client import LOG_IN, explained, patiently
from hubscan.hub.compat import as_parent, check_card, check_write_access
from hubscan.hub.target import Kind, Origin, Target, branch_target, pull_target, title_prefix

BAD_BRANCH = re.compile(
    r"^$|^(refs/|HEAD$|[0-9a-f]{40}$|[0-9a-f]{64}$|[-/.])"
    r"|[\x00-\x20\x7f~^:?*\[\\]|\.\.|//|/\.|@\{|([/.]|\.lock)$"
)


@dataclass(frozen=True)
class Proposal:
    """`obsolete` tells which of the repo's other paths to delete."""

    title: str
    description: str
    files: dict[str, Content]
    obsolete: Callable[[str], bool]


@dataclass(frozen=True)
class Pushed:
    """`revision` holds the result; it is None for a pull request that a dry run would open."""

    changes: Changes
    target: Target
    revision: str | None
    url: str | None


@dataclass(frozen=True)
class Push:
    """Without `branch`, a pull request."""

    api: HfApi
    origin: Origin
    kind: Kind
    branch: str | None = None
    dry_run: bool = False

    def preflight(self, card: str = "") -> None:
        """Raises now what would stop the push later, such as bad metadata in `card`."""
        if self.branch is not None and BAD_BRANCH.search(self.branch):
            raise UsageError(f"{self.branch!r} cannot be a branch's name. Give --branch another.")
        with explained(self.api, f"pushing to {self.origin.repo_id}"):
            patiently(self._try_access)
        if card:
            with explained(self.api, self.origin.repo_id):
                patiently(lambda: check_card(self.api, card))

    def send(self, proposal: Proposal) -> Pushed:
        """Every attempt looks first, so a commit whose answer was lost is not made twice."""
        with explained(self.api, self.origin.repo_id), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Warnings while validating metadata")
            return patiently(lambda: self._attempt(proposal))

    @cached_property
    def _user(self) -> str | None:
        if self.api.token or get_token():
            return self.api.whoami()["name"]
        if not self.dry_run:
            raise HubError(f"Pushing to {self.origin.repo_id} needs a write token. {LOG_IN}")
        return None

    def _target(self) -> Target:
        user = self._user
        if self.branch is None:
            return pull_target(self.api, self.origin, self.kind, user)
        return branch_target(self.api, self.origin, self.kind, self.branch)

    def _try_access(self) -> None:
        target, repo_id = self._target(), self.origin.repo_id
        if self.dry_run:
            return
        if self.branch is not None:
            check_write_access(self.api, repo_id)
        else:
            # Asks how an empty file would be uploaded: the Hub judges the token, and gets nothing.
            probe = [CommitOperationAdd("README.md", b"")]
            self.api.preupload_lfs_files(repo_id, probe, revision=target.branch, create_pr=True)

    def _attempt(self, proposal: Proposal) -> Pushed:
        target, repo_id = self._target(), self.origin.repo_id
        tree = read_tree(self.api, repo_id, target.parent)
        needed = changes(tree, proposal.files, proposal.obsolete)
        number = target.pull.number if target.pull else None
        if not self.dry_run:
            if target.new_branch:
                self.api.create_branch(repo_id, branch=target.branch, revision=target.parent)
            if needed:
                number = self._commit(proposal, needed, target) or number
            if number:
                self._tidy(proposal, target, number)
        page = f"{self.api.endpoint}/{repo_id}"
        if number:
            return Pushed(needed, target, f"refs/pr/{number}", f"{page}/discussions/{number}")
        return Pushed(needed, target, self.branch, self.branch and f"{page}/tree/{self.branch}")

    def _commit(self, proposal: Proposal, needed: Changes, target: Target) -> int | None:
        repo_id = self.origin.repo_id
        revision = target.pull.ref if target.pull else target.branch
        opens = self.branch is None and target.pull is None
        adds = [CommitOperationAdd(*item) for item in (needed.added | needed.replaced).items()]
        self.api.preupload_lfs_files(
            repo_id, adds, revision=revision, create_pr=opens, free_memory=False
        )
        # The client would skip these without a word, and still delete the old weights.
        if ignored := [add.path_in_repo for add in adds if add._should_ignore]:
            raise HubError(f"The .gitignore of {repo_id} excludes {ignored[0]}. Remove that rule.")
        return self.api.create_commit(
            repo_id,
            [*adds, *(CommitOperationDelete(name, is_folder=False) for name in needed.deleted)],
            commit_message=title_prefix(self.kind) + proposal.title,
            commit_description=proposal.description,
            revision=revision,
            create_pr=opens,
            parent_commit=as_parent(target.parent),
        ).pr_num

    def _tidy(self, proposal: Proposal, target: Target, number: int) -> None:
        """A pull request cannot be rebased, so one from an older commit gives way to a new one."""
        repo_id, pull = self.origin.repo_id, target.pull
        if pull and pull.title != (title := title_prefix(self.kind) + proposal.title):
            self.api.rename_discussion(repo_id, number, title)
        if pull and pull.description.strip() != proposal.description.strip():
            if pull.description_id:
                self.api.edit_discussion_comment(
                    repo_id, number, pull.description_id, proposal.description
                )
            else:
                self.api.comment_discussion(repo_id, number, proposal.description)
        for old in target.outdated:
            comment = f"Superseded by #{number}, which starts from the commit scanned last."
            self.api.change_discussion_status(repo_id, old, "closed", comment=comment)
