"""Runs the steps of action.yml as GitHub's runner would, in a temporary git repository.

`run:` steps go through bash with the runner's environment files. Of the `uses:` steps,
setup-python yields this Python without its packages, and the cache is a folder. It takes the
hardest case of each kind: another user owns the checkout and Python needs LD_LIBRARY_PATH, as in a
container job, and steps that run in this process write to a pipe in cp1252, as on Windows.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from io import BytesIO, TextIOWrapper
from pathlib import Path
from unittest import mock

import yaml

from hubscan.action import steps

ACTION = Path(__file__).parents[2] / "integrations" / "github-action"
DEFINITION = yaml.safe_load((ACTION / "action.yml").read_text())
NO_COMMIT = "0" * 40
# The developer's own git settings, and a real runner's variables, stay out.
ISOLATION = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{who}_NAME": "test" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "test@example.invalid" for who in ("AUTHOR", "COMMITTER")},
    "GITHUB_SERVER_URL": "",
    "GITHUB_WORKFLOW_REF": "",
}
SETUP_PYTHON = """#!/bin/sh
case ":$LD_LIBRARY_PATH:" in *":${0%/bin/*}/lib:"*) exec "$REAL" "$@";; esac
echo "python: error while loading shared libraries: libpython3.11.so.1.0" >&2
exit 127
"""


def git(folder, *arguments):
    command = ["git", "-c", "protocol.file.allow=always", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=os.environ | ISOLATION, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode().strip()


class Repository:
    """The repository on the server."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        git(folder, "init", "--initial-branch=main")

    def commit(self, files):
        """A value is bytes, a folder to copy, or None to delete."""
        for name, content in files.items():
            (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            if content is None:
                git(self.folder, "rm", "-r", name)
            elif isinstance(content, Path):
                shutil.copytree(content, path, dirs_exist_ok=True)
            else:
                path.write_bytes(content)
        git(self.folder, "add", "--all")
        git(self.folder, "commit", "--allow-empty", "--message=change")
        return git(self.folder, "rev-parse", "HEAD")

    def checkout(self, *flags):
        """As actions/checkout leaves it: one commit deep, with pointers for LFS files."""
        workspace = Path(tempfile.mkdtemp(dir=self.folder.parent))
        git(workspace, "clone", *(flags or ["--depth=1"]), self.folder.as_uri(), ".")
        return workspace


def push(before=NO_COMMIT, ref="refs/heads/main"):
    return "push", {"before": before, "ref": ref, "repository": {"default_branch": "main"}}


def pull_request(base, head):
    return "pull_request", {"pull_request": {"base": {"sha": base}, "head": {"sha": head}}}


def evaluate(expression, context):
    """The part of GitHub's expression language that action.yml uses."""

    def operand(text):
        if text.startswith("'"):
            return text.strip("'")
        assert re.fullmatch(r"(inputs|env|github|steps\.\w+\.outputs)\.[\w-]+", text), text
        return context[text] if text.startswith("inputs.") else context.get(text, "")

    def comparison(text):
        left, *rest = re.split(" (==|!=) ", text)
        if not rest:
            return operand(left)
        return (operand(left).lower() == operand(rest[1]).lower()) == (rest[0] == "==")

    for option in expression.split(" || "):
        *conditions, value = map(comparison, option.split(" && "))
        if all(conditions) and value:
            return value
    return ""


def filled(text, context):
    return re.sub(r"\$\{\{ (.*?) \}\}", lambda found: evaluate(found[1], context), text)


@dataclass
class Run:
    code: int = 0
    log: str = ""
    summary: str = ""
    ran: list = field(default_factory=list)
    context: dict = field(default_factory=dict)

    @property
    def outputs(self):
        return {n: filled(o["value"], self.context) for n, o in DEFINITION["outputs"].items()}

    @property
    def commands(self):
        """The lines of the log that the runner would obey."""
        return re.findall(r"^\s*::.*|^.*##\[.*", self.log, re.M)

    @property
    def work(self):
        return json.loads(self.context["steps.plan.outputs.work"])


def run_action(workspace, inputs=(), event=None, *, until=None, bash=True, action=ACTION, env=()):
    """Stops after the step `until`. Without `bash`, the Python steps run in this process."""
    temp = workspace.parent / "runner"
    temp.mkdir(exist_ok=True)
    name, payload = event or push()
    (temp / "event.json").write_text(json.dumps(payload))
    run = Run(context={"github.token": "token-of-the-job"})
    inputs = {"python": sys.executable, **dict(inputs)}
    assert inputs.keys() <= DEFINITION["inputs"].keys()
    for key, described in DEFINITION["inputs"].items():
        default = filled(described.get("default", ""), run.context)
        run.context[f"inputs.{key}"] = str(inputs.get(key, default))
    job = os.environ | ISOLATION | {"GITHUB_EVENT_NAME": name, "RUNNER_TEMP": str(temp)}
    job |= {"GITHUB_EVENT_PATH": str(temp / "event.json"), "GITHUB_ACTION_PATH": str(action)}
    job |= {"RUNNER_OS": "Linux"} | _as_another_user(workspace, temp)
    for step in DEFINITION["runs"]["steps"]:
        if evaluate(step.get("if", "'always'"), run.context):
            run.ran.append(step["id"])
            if "uses" in step:
                outputs = _use(step, run.context, workspace.parent / "cache")
            else:
                outputs = _run(step, run, workspace, job | dict(env), bash)
            run.context |= {f"steps.{step['id']}.outputs.{k}": v for k, v in outputs.items()}
        if run.code or step["id"] == until:
            break
    return run


def _as_another_user(workspace, temp):
    """Git's own switch for this covers every repository, so those on the server are exempted."""
    servers = (workspace.parent / name for name in ("origin", "origin/.git", "inner/.git"))
    (temp / "gitconfig").write_text("".join(f"[safe]\ndirectory = {path}\n" for path in servers))
    return {"GIT_TEST_ASSUME_DIFFERENT_OWNER": "1", "GIT_CONFIG_GLOBAL": str(temp / "gitconfig")}


def _use(step, context, cache):
    if step["uses"].startswith("actions/setup-python@"):
        (python := cache.with_name("tools") / "bin/python").parent.mkdir(
            parents=True, exist_ok=True
        )
        python.write_text(SETUP_PYTHON.replace("$REAL", sys._base_executable))
        python.chmod(0o755)
        return {"python-path": str(python)}
    path, key = (filled(step["with"][name], context) for name in ("path", "key"))
    if step["uses"].startswith("actions/cache/save@"):
        shutil.copytree(path, cache / key, symlinks=True)
        return {}
    pattern = (
        filled(step["with"]["restore-keys"], context) + "*"
        if "restore-keys" in step["with"]
        else key
    )
    if not (found := max(cache.glob(pattern), key=os.path.getctime, default=None)):
        return {}
    shutil.rmtree(path, ignore_errors=True)
    shutil.copytree(found, path, symlinks=True)
    return {"cache-hit": str(found.name == key).lower(), "cache-matched-key": found.name}


def _run(step, run, workspace, job, bash):
    output, summary = (Path(job["RUNNER_TEMP"], name) for name in ("output", "summary"))
    for file in (output, summary):
        file.write_text("")
    env = job | {name: filled(value, run.context) for name, value in step["env"].items()}
    env |= {"GITHUB_OUTPUT": str(output), "GITHUB_STEP_SUMMARY": str(summary)}
    if bash or "run.sh" not in step["run"]:
        command = ["bash", "--noprofile", "--norc", "-eo", "pipefail", "-c", step["run"]]
        done = subprocess.run(
            command, cwd=workspace, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        run.code, log = done.returncode, done.stdout
    else:
        stream = TextIOWrapper(BytesIO(), "cp1252", write_through=True)
        patched = mock.patch.dict(os.environ, env)
        with patched, chdir(workspace), redirect_stdout(stream), redirect_stderr(stream):
            run.code = steps.run(step["run"].split()[-1])
        log = stream.buffer.getvalue()
    run.log += log.decode()
    run.summary += summary.read_text()
    entry = re.compile(r"([\w-]+)<<(\w+)\n(.*?)\n\2\n", re.S)
    assert not entry.sub("", output.read_text())
    return {name: value for name, _, value in entry.findall(output.read_text())}
