"""Where benchmarks read their inputs and keep their results."""

import os
from pathlib import Path

import click

CACHE = Path(os.environ.get("HUBSCAN_BENCH_CACHE", Path.home() / ".cache" / "hubscan-benchmarks"))
FASHION = Path(os.environ.get("HUBSCAN_FASHION", "/usr/share/datasets/fashion-mnist"))

shared_option = click.option(
    "--shared",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default="../shared",
    envvar="HUBSCAN_SHARED",
    show_default=True,
    help="Folder with the public checkpoints/ and data/.",
)
