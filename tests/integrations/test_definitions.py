"""action.yml and the workflows, through third-party validators."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.integrations.runner import ACTION, DEFINITION

WORKFLOWS = sorted(ACTION.parent.glob("workflows/*.yml"))
OWN_WORKFLOWS = sorted(ACTION.parents[1].glob(".github/workflows/*.yml"))
# The first major release of each that runs on Node 24. The runner warns of older ones.
ON_NODE_24 = {"cache": 5, "checkout": 5, "codeql-action": 4, "setup-python": 6}
PLACEHOLDER = "OWNER/hubscan/integrations/github-action@REF"


def validate(tool, *arguments, **options):
    tools = Path(sys.executable).parent
    env = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    command = [tools / tool, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=env, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("schema", "files"),
    [("actions", [ACTION / "action.yml"]), ("workflows", WORKFLOWS + OWN_WORKFLOWS)],
)
def test_githubs_schemas(schema, files):
    validate("check-jsonschema", f"--builtin-schema=vendor.github-{schema}", *files)


def test_zizmor_finds_nothing_once_the_placeholder_is_a_commit(tmp_path):
    for workflow in WORKFLOWS:
        (tmp_path / workflow.name).write_text(workflow.read_text().replace("@REF", "@" + "a" * 40))
    files = [ACTION / "action.yml", *OWN_WORKFLOWS, *tmp_path.iterdir()]
    validate("zizmor", "--offline", "--strict-collection", *files)


def test_actionlint_and_shellcheck_find_nothing(tmp_path):
    """Of action.yml, actionlint reads the metadata, and only for a local action."""
    shutil.copytree(ACTION, tmp_path / "action")
    (tmp_path / ".git").mkdir()
    (folder := tmp_path / ".github/workflows").mkdir(parents=True)
    for workflow in WORKFLOWS + OWN_WORKFLOWS:
        (folder / workflow.name).write_text(workflow.read_text().replace(PLACEHOLDER, "./action"))
    validate("actionlint", cwd=tmp_path)
    validate("shellcheck", ACTION / "run.sh", *ACTION.parents[1].glob(".ci/*"))


def test_no_action_needs_node_20():
    text = "".join(path.read_text() for path in [ACTION / "action.yml", *WORKFLOWS, *OWN_WORKFLOWS])
    pinned = re.findall(r"uses: \w+/([\w-]+)\S*@[0-9a-f]{40} # v(\d+)", text)
    assert len(pinned) == text.count("uses: ") - text.count(PLACEHOLDER)
    assert [name for name, major in pinned if int(major) < ON_NODE_24[name]] == []


def test_the_sarif_upload_may_read_its_workflow_run_in_a_private_repository():
    workflow = yaml.safe_load((ACTION.parent / "workflows/scan-on-commit.yml").read_text())
    needed = {"actions": "read", "contents": "read", "security-events": "write"}
    assert workflow["jobs"]["scan"]["permissions"] == needed


def test_every_python_step_can_find_libpython():
    steps = [step for step in DEFINITION["runs"]["steps"] if "PYTHON" in step.get("env", ())]
    assert [step["id"] for step in steps if "SETUP_PYTHON" in step["env"]] == [
        "plan",
        "install",
        "scan",
        "purify",
    ]


def test_inputs_reach_scripts_through_the_environment_only():
    steps = DEFINITION["runs"]["steps"]
    assert not [step["id"] for step in steps if "${{" in step.get("run", "")]
    assert set(re.findall(r"inputs\.([\w-]+)", str(steps))) == DEFINITION["inputs"].keys()


@pytest.mark.parametrize("workflow", WORKFLOWS, ids=lambda path: path.stem)
def test_the_examples_use_inputs_and_outputs_that_exist(workflow):
    (job,) = yaml.safe_load(workflow.read_text())["jobs"].values()
    (step,) = (step for step in job["steps"] if step.get("uses") == PLACEHOLDER)
    assert step["with"].keys() <= DEFINITION["inputs"].keys()
    assert {*re.findall(r"outputs\.([\w-]+)", workflow.read_text())} <= DEFINITION["outputs"].keys()


def test_the_manual_lists_every_input_and_output():
    manual = (ACTION.parents[1] / "docs/action.md").read_text()
    assert [n for n in DEFINITION["inputs"] | DEFINITION["outputs"] if f"`{n}`" not in manual] == []
