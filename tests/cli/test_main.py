"""Whatever goes wrong, the exit code is never that of a verdict."""

import itertools
import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest

from hubscan import progress
from hubscan.cli.display import working
from hubscan.cli.exits import exit_code
from hubscan.cli.main import COMMANDS
from hubscan.version import __version__
from tests.support.cli import CLEAN, IMAGES, run
from tests.support.reports import make_report


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], text=True, timeout=120, **options)


def scanning(monkeypatch, action):
    monkeypatch.setattr("hubscan.api.check.check", lambda *_, **__: action())


def raising(error):
    def action():
        raise error

    return action


def test_help_lists_every_command_and_imports_no_torch():
    result = python(
        "import sys, hubscan; from hubscan.cli.main import main, COMMANDS\n"
        "for words in [[], *([name] for name in COMMANDS)]:\n"
        "    assert main([*words, '--help'], standalone_mode=False) == 0\n"
        "hubscan.Report\n"
        "sys.exit(' '.join({'torch', 'datasets', 'matplotlib', 'cvxpy'} & {*sys.modules}) or 0)",
        capture_output=True,
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert all(f"\n  {name} " in result.stdout for name in COMMANDS)


def test_version_and_usage_errors():
    assert run("--version").stdout == f"hubscan {__version__}\n"
    for words in ([], ["chek"], ["check"], ["check", CLEAN, "--format", "pdf"]):
        result = run(*words)
        assert (result.exit_code, result.stdout) == (2, "") and "Usage:" in result.stderr


@pytest.mark.parametrize(
    ("verdicts", "errors", "code"),
    [
        (["pass", "inconclusive"], False, 3),
        (["inconclusive", "flagged", "pass"], False, 1),
        (["flagged"], True, 2),
    ],
)
def test_the_worst_of_several_models_decides(verdicts, errors, code):
    assert exit_code(list(map(make_report, verdicts)), "inconclusive", errors=errors) == code


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (KeyError("fc"), 2),
        (MemoryError(), 2),
        (EOFError(), 2),
        (BaseException("panic"), 2),
        (SystemExit(0), 2),
        (KeyboardInterrupt(), 130),
    ],
)
def test_a_crash_is_one_line_and_no_verdict(monkeypatch, error, code):
    scanning(monkeypatch, raising(error))
    result = run("check", CLEAN, "--fail-on", "never")
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (code, "", 1)


def test_tokens_never_reach_the_log(monkeypatch):
    secrets = ["given-by-option", "hf_" + "a" * 34, "in-the-url"]
    scanning(monkeypatch, raising(OSError("{} {} https://me:{}@host".format(*secrets))))
    result = run("check", CLEAN, "--token", secrets[0], env={"HUBSCAN_DEBUG": "1"})
    assert "Traceback" in result.stderr
    assert not any(secret in result.output for secret in secrets)


def test_what_a_library_prints_stays_out_of_the_results(monkeypatch):
    scanning(monkeypatch, lambda: print("Loading...", flush=True) or make_report())
    result = run("check", CLEAN, "--format", "json")
    assert (json.loads(result.stdout)["verdict"], result.stderr) == ("pass", "Loading...\n")


@pytest.mark.parametrize("words", [["--help"], ["check", "--help"], ["check", str(CLEAN)]])
def test_a_closed_pipe(words):
    reader, writer = os.pipe()
    os.close(reader)
    result = python(
        "import sys, types; from hubscan.cli.main import main\n"
        "from tests.support.reports import make_report\n"
        "sys.modules['hubscan.api.check'] = types.SimpleNamespace(check=lambda *_, **__: "
        f"make_report())\nmain({words})",
        stdout=writer,
        stderr=subprocess.PIPE,
    )
    os.close(writer)
    assert (result.returncode, result.stderr) == (2, "")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_goes_to_standard_error(monkeypatch, capsys, terminal):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("hubscan.cli.display.LOG_EVERY_SECONDS", 0)
    with working(), progress.task("Reading [images]", 4) as advance:
        advance(3)
    shown = capsys.readouterr()
    assert shown.out == "" and "Reading [images]" in shown.err
    assert ("3 of 4" in shown.err) is not terminal


def test_a_long_step_tells_the_time_left_from_its_first_batches(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr("hubscan.cli.display.time", clock)
    with working(), progress.task("Running the model", 2000) as advance:
        clock.monotonic = lambda: 24
        advance(80)
    assert "Running the model: 80 of 2,000, about 10 minutes left" in capsys.readouterr().err


@pytest.mark.parametrize(("first_pass", "told"), [(0.01, False), (60, True)])
def test_a_long_search_is_announced_before_it_starts(monkeypatch, first_pass, told):
    def stop(*_, **__):
        raise KeyboardInterrupt

    clock = SimpleNamespace(monotonic=itertools.count(0, first_pass).__next__)
    monkeypatch.setattr("hubscan.detect.detector.time", clock)
    monkeypatch.setattr("hubscan.detect.detector.Examination", stop)
    result = run("check", CLEAN, "--data", IMAGES, "--max-images", 100)
    assert result.exit_code == 130
    assert bool(re.search(r"will take about \d+ minutes more", result.stderr)) is told
