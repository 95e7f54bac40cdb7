"""action.yml and the example workflows, through third-party validators."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.integrations.runner import ACTION, DEFINITION

WORKFLOWS = sorted(ACTION.parent.glob("workflows/*.yml"))
PLACEHOLDER = "OWNER/hubscan/integrations/github-action@REF"


def validate(tool, *arguments):
    command = [Path(sys.executable).with_name(tool), *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("schema", "files"), [("actions", [ACTION / "action.yml"]), ("workflows", WORKFLOWS)]
)
def test_githubs_schemas(schema, files):
    validate("check-jsonschema", f"--builtin-schema=vendor.github-{schema}", *files)


def test_zizmor_finds_nothing_once_the_placeholder_is_a_commit(tmp_path):
    for workflow in WORKFLOWS:
        (tmp_path / workflow.name).write_text(workflow.read_text().replace("@REF", "@" + "a" * 40))
    files = [ACTION / "action.yml", *tmp_path.iterdir()]
    validate("zizmor", "--offline", "--strict-collection", *files)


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
