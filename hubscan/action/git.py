"""Runs git in the workflow's checkout."""

import base64
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hubscan.action.runner import given
from hubscan.errors import HubscanError


class GitError(HubscanError):
    """git, or git-lfs, failed or is missing."""


def git(*arguments: str, config: dict[str, str] | None = None, cwd: str = ".") -> str:
    """`config` goes through the environment, where no process list shows it."""
    environment = os.environ | {"GIT_TERMINAL_PROMPT": "0"}
    start = int(environment.get("GIT_CONFIG_COUNT") or 0)
    settings = config or {}
    for number, (key, value) in enumerate(settings.items(), start):
        environment |= {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
    environment["GIT_CONFIG_COUNT"] = str(start + len(settings))
    try:
        with _trusting(cwd) as file:
            environment["GIT_CONFIG_GLOBAL"] = file
            done = subprocess.run(
                ["git", *arguments], capture_output=True, env=environment, cwd=cwd
            )
    except FileNotFoundError:
        raise GitError("git is not installed") from None
    if done.returncode:
        said = " ".join(done.stderr.decode(errors="replace").split())[:300].rstrip(".")
        raise GitError(f"git {arguments[0]} failed: {said}")
    return os.fsdecode(done.stdout)


@contextmanager
def _trusting(cwd: str) -> Iterator[str]:
    """The user's global settings, in a file that also trusts the workspace's repositories.

    In a container job another user owns the checkout. Before 2.38, git takes `safe.directory`
    from no source but such a file.
    """
    here, workspace, home = Path(cwd).resolve(), Path.cwd(), os.path.expanduser("~")
    usual = [f"{os.environ.get('XDG_CONFIG_HOME') or f'{home}/.config'}/git/config"]
    usual.append(f"{home}/.gitconfig")
    own = [os.environ["GIT_CONFIG_GLOBAL"]] if "GIT_CONFIG_GLOBAL" in os.environ else usual
    trusted = (place for place in (here, *here.parents) if place.is_relative_to(workspace))
    lines = [f"[include]\npath = {_quoted(Path(path))}\n" for path in own if os.path.isfile(path)]
    lines += [f"[safe]\ndirectory = {_quoted(place)}\n" for place in trusted]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "gitconfig")).write_bytes(os.fsencode("".join(lines)))
        yield str(file)


def _quoted(path: Path) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})
    return f'"{path.absolute().as_posix().translate(escapes)}"'


def paths(command: str, *arguments: str) -> list[str]:
    return git(command, "-z", *arguments).split("\0")[:-1]


def credentials(cwd: str = ".") -> dict[str, str]:
    """The job's token, for GitHub's server alone, unless actions/checkout left one behind."""
    server, token = os.environ.get("GITHUB_SERVER_URL"), given("github-token")
    key = f"http.{server}/.extraheader"
    if not (server and token) or git("config", "--default=", "--get", key, cwd=cwd).strip():
        return {}
    basic = base64.b64encode(f"x-access-token:{token}".encode()).decode()
    return {key: f"AUTHORIZATION: basic {basic}"}
