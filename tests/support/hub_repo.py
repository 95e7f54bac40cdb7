"""What the loopback Hub stores: repos as chains of commits, with branches and pull requests."""

import hashlib
import uuid
from dataclasses import dataclass, field
from pathlib import Path

LFS_SUFFIXES = (".safetensors", ".bin", ".pt", ".pth", ".onnx", ".h5", ".parquet", ".zip", ".png")


class Refusal(Exception):
    """An error answer, with the headers by which the client tells errors apart."""

    def __init__(self, status, message, code=None, headers=None):
        self.status, self.message = status, message
        self.headers = {"X-Error-Message": message, **(headers or {})}
        if code:
            self.headers["X-Error-Code"] = code


def contents(files):
    """{path: bytes} from a folder, or from a mapping to bytes or text."""
    if isinstance(files, Path):
        found = (path for path in files.rglob("*") if path.is_file())
        return {path.relative_to(files).as_posix(): path.read_bytes() for path in found}
    return {path: c.encode() if isinstance(c, str) else c for path, c in (files or {}).items()}


@dataclass(frozen=True)
class Commit:
    files: dict
    parent: str | None
    title: str
    description: str = ""


@dataclass
class PullRequest:
    number: int
    title: str
    description: str
    author: str
    base: str
    start: str
    status: str = "open"

    @property
    def ref(self):
        return f"refs/pr/{self.number}"


@dataclass
class Repo:
    """`readers` may read it though it is private or gated. `ignored` paths are git-ignored.

    `aliases` are its earlier ids, which redirect. `hash` is git's object format, sha1 or sha256.
    """

    id: str
    kind: str = "model"
    private: bool = False
    gated: bool = False
    metadata: dict = field(default_factory=dict)
    aliases: tuple = ()
    hash: str = "sha1"
    readers: set = field(default_factory=set)
    ignored: set = field(default_factory=set)
    commits: dict = field(default_factory=dict, repr=False)
    refs: dict = field(default_factory=dict)
    tags: dict = field(default_factory=dict)
    pulls: list = field(default_factory=list)

    def git_oid(self, content):
        return hashlib.new(self.hash, b"blob %d\0" % len(content) + content).hexdigest()

    def oid(self, path, content):
        is_large = path.endswith(LFS_SUFFIXES)
        return hashlib.sha256(content).hexdigest() if is_large else self.git_oid(content)

    def head(self, revision="main"):
        found = self.refs.get(revision) or self.tags.get(revision)
        if not found and len(revision) >= 7:
            found = next((sha for sha in self.commits if sha.startswith(revision)), None)
        if not found:
            raise Refusal(404, "Invalid rev id", "RevisionNotFound")
        return found

    def files(self, revision="main"):
        return self.commits[self.head(revision)].files

    def commit(self, files=None, *, delete=(), revision="main", title="Update", description=""):
        """Adds a commit to a branch or a pull request's ref, and returns its hash."""
        parent = self.head(revision) if self.commits else None
        kept = self.commits[parent].files if parent else {}
        tree = {path: c for path, c in kept.items() if path not in delete} | contents(files)
        sha = self.git_oid(uuid.uuid4().bytes)
        self.commits[sha] = Commit(tree, parent, title, description)
        self.refs[revision] = sha
        return sha

    def branch(self, name, start="main"):
        self.refs[name] = self.head(start)

    def history(self, revision="main"):
        """Commit hashes, the newest first."""
        chain = [self.head(revision)]
        while parent := self.commits[chain[-1]].parent:
            chain.append(parent)
        return chain

    def open_pull(self, title, description, author, base="main", start=None):
        number = len(self.pulls) + 1
        pull = PullRequest(number, title, description, author, base, self.head(start or base))
        self.pulls.append(pull)
        self.refs[pull.ref] = pull.start
        return pull

    def merge(self, pull):
        before, after = self.files(pull.start), self.files(pull.ref)
        changed = {path: c for path, c in after.items() if before.get(path) != c}
        pull.status = "merged"
        gone = before.keys() - after.keys()
        return self.commit(changed, delete=gone, revision=pull.base, title=pull.title)
