"""Runs the command line in this process, and names the packaged sample."""

import json
import shutil

from click.testing import CliRunner

from hubscan.cli.demo import SAMPLE
from hubscan.cli.main import main

CLEAN, BACKDOORED, IMAGES = SAMPLE / "clean", SAMPLE / "backdoored", SAMPLE / "images.parquet"
PLANTED = json.loads((SAMPLE / "planted.json").read_text())
TARGET, POISONED, POISONED_ROWS = PLANTED["target"], SAMPLE / "poisoned.parquet", PLANTED["rows"]
# How many of those rows the tiny clean model may misjudge, as a backbone.
FEW = 6
# The z rule on few images takes a fraction of a second.
FAST = ("--method", "latent", "--max-images", "200")


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def copy_of(model, folder):
    return shutil.copytree(model, folder)


def one_error(result):
    """The message of a run that judged nothing."""
    assert (result.exit_code, result.stdout) == (2, ""), result.output
    (line,) = [line for line in result.stderr.splitlines() if "as the Hub asks" not in line]
    assert line.startswith("error: ") and "Unexpected" not in line
    return line
