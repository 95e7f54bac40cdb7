"""Where a report goes, and in which format."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cli import CLEAN, FAST, IMAGES, run

CHECK = ("check", CLEAN, "--data", IMAGES, *FAST, "--fail-on", "never")


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_log_that_the_shell_opened_is_appended_to(stream):
    Path("log").write_text("earlier\n")
    arguments = map(str, (*CHECK, "--format", "markdown", "-o", f"/dev/{stream}"))
    with open("log", "ab") as log:
        subprocess.run([sys.executable, "-m", "hubscan", *arguments], check=True, **{stream: log})
    text = Path("log").read_text()
    assert text.startswith("earlier\n") and text.count("## Backdoor scan") == 1


def test_a_suffix_beats_the_settings_but_not_the_option():
    Path("hubscan.toml").write_text("format = 'markdown'")
    run(*CHECK, "-o", "a.html")
    run(*CHECK, "-o", "b.txt")
    run(*CHECK, "-o", "c.html", "--format", "markdown")
    assert [Path(name).read_text()[0] for name in ("a.html", "b.txt", "c.html")] == ["<", "#", "#"]


def test_json_lines_hold_one_model_on_one_line():
    run(*CHECK, "-o", "one.jsonl")
    (line,) = Path("one.jsonl").read_text().splitlines()
    assert json.loads(line)["schema_version"] == 1
