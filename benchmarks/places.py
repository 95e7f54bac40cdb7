"""Where benchmarks read their inputs and keep their results."""

import os
from pathlib import Path

import click
import torch

CACHE = Path(os.environ.get("HUBSCAN_BENCH_CACHE", Path.home() / ".cache" / "hubscan-benchmarks"))
FASHION = Path(os.environ.get("HUBSCAN_FASHION", "/usr/share/datasets/fashion-mnist"))
# Where the processor only emulates bfloat16, it is many times slower than float32.
BFLOAT16 = bool(getattr(torch.cpu, "get_capabilities", dict)().get("avx512_bf16"))

shared_option = click.option(
    "--shared",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default="../shared",
    envvar="HUBSCAN_SHARED",
    show_default=True,
    help="Folder with the public checkpoints/ and data/.",
)
