"""Runs the manual. A page's blocks run in order, in one folder and namespace from world.py.

A `sh` block holds a hubscan command on each line, which must end in a verdict and write its
output. A `python` block may raise only VerdictError. A `toml` block must load as settings. To
leave a block out, put `<!-- not run: REASON -->` on the line above it.
"""

import ast
import shlex
import shutil
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pytest
import yaml

import hubscan
from hubscan.api.subject import module_hashes
from hubscan.cli.exits import FLAGGED, INCONCLUSIVE, PASS
from hubscan.detect.detector import detect
from hubscan.detect.proposers import smallest
from hubscan.repair import routes, triggers, unlearn
from tests.docs import world
from tests.docs.pages import PAGES, blocks
from tests.integrations.runner import DEFINITION
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, run

DETECT = "hubscan.api.check.judge.detect"
SHOWN_ONLY = ("text", "md", "json")
pytestmark = pytest.mark.filterwarnings("ignore:hubscan")


def commands(block, _):
    for line in block.code.replace("\\\n", " ").splitlines():
        if not (words := shlex.split(line, comments=True)):
            continue
        assert words[0] == "hubscan", f"Move {line!r} to a block that is marked as not run."
        result = run(*words[1:])
        assert result.exit_code in (PASS, FLAGGED, INCONCLUSIVE), f"{line}\n{result.output}"
        for flag in {"--output", "-o"}.intersection(words):
            assert Path(words[words.index(flag) + 1]).exists(), f"{line}\n{result.output}"


def python(block, names):
    for statement in ast.increment_lineno(ast.parse(block.code), block.line).body:
        with suppress(hubscan.VerdictError):
            exec(compile(ast.Module([statement], []), names["__file__"], "exec"), names)


def settings(block, _):
    Path("example.toml").write_text(block.code)
    result = run(
        "check", "clean", "--config", "example.toml", "--data", "images", "--method=latent"
    )
    assert result.exit_code in (PASS, FLAGGED), result.output


def workflow(block, _):
    (step,) = (step for step in yaml.safe_load(block.code)["steps"] if "hubscan" in step["uses"])
    assert step["with"].keys() <= DEFINITION["inputs"].keys()


RUNNERS = {"sh": commands, "python": python, "toml": settings, "yaml": workflow}


def examples(page):
    return [block for block in blocks(page) if block.language in RUNNERS and block.excuse is None]


@pytest.fixture(scope="module")
def detect_once():
    """Each of the demo's models gets one whole search, which serves all later scans with images."""
    known = {}

    def remembering(classifier, *others):
        known[identity(classifier)] = found = detect(classifier, *others)
        return found

    def recalling(classifier, reference, options, *others):
        usual = reference is not None and options.method == "auto"
        found = usual and known.get(identity(classifier))
        return found or detect(classifier, reference, options, *others)

    def identity(classifier):
        return tuple(module_hashes(classifier.module).values())

    with mock.patch(DETECT, remembering):
        for model in (CLEAN, BACKDOORED):
            hubscan.check(model, IMAGES)
    return recalling


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    world.lay_out(made := tmp_path_factory.mktemp("world"))
    return made


@pytest.fixture
def names(folder, detect_once, hub, tmp_path, monkeypatch):
    """Other searches, and training, are cut short. Their own tests judge the results."""
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "here"))
    monkeypatch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", tmp_path / "assets")
    monkeypatch.setattr(DETECT, detect_once)
    monkeypatch.setattr(smallest, "STEPS", dict.fromkeys(smallest.STEPS, 2))
    monkeypatch.setattr(smallest, "SUSPECTS", dict.fromkeys(smallest.SUSPECTS, 2))
    monkeypatch.setattr("hubscan.detect.proposers.FOR_SMALL_IMAGES", (smallest.Smallest(),))
    monkeypatch.setattr(triggers, "GROWING_STEPS", 1)
    monkeypatch.setattr(unlearn, "STAGES", dict.fromkeys(unlearn.STAGES, 1))
    monkeypatch.setattr(unlearn, "SMALL", unlearn.SMALL._replace(stage_steps=2))
    monkeypatch.setattr(routes, "MOST_ROUNDS", 1)
    world.publish(hub, folder)
    return world.names()


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, names):
    names["__file__"] = str(page)
    for block in examples(page):
        RUNNERS[block.language](block, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_is_left_out_without_a_reason(page):
    for block in blocks(page):
        known = block.language in (*RUNNERS, *SHOWN_ONLY)
        assert block.excuse or (known and block.excuse is None), f"{page.name}:{block.line}"
