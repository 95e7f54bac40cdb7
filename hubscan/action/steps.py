"""Runs one step. Whatever goes wrong in it gives the verdict `error`, and exit code 2."""

import io
import os
import sys
from importlib import import_module

from hubscan.action.runner import annotate, given, set_outputs, summarise
from hubscan.errors import HubscanError

STOPPED = "## Backdoor scan\n\n**Error:** the step `{}` stopped. Its annotation names the cause.\n"


def run(step: str) -> int:
    """Each step is the function of its name in the module of its name."""
    # The runner reads its log as UTF-8. On Windows, Python writes to a pipe in the ANSI code page.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    if token := given("hf-token"):
        os.environ["HF_TOKEN"] = token
    try:
        getattr(import_module(f"hubscan.action.{step}"), step)()
    except Exception as error:
        annotate("error", _explained(error))
        summarise([STOPPED.format(step)])
        set_outputs(verdict="error")
        return 2
    return 0


def _explained(error: Exception) -> str:
    try:
        import click

        from hubscan.cli.exits import explain
    except ImportError:  # before the installation
        return str(error) if isinstance(error, HubscanError) else f"Unexpected {error!r}."
    return error.format_message() if isinstance(error, click.ClickException) else explain(error)
