"""Model folders for audits, made from the packaged sample."""

import csv
import json
import shutil

from safetensors.numpy import load_file, save_file

from tests.support.cli import CLEAN

QUICK = {"method": "latent", "max_images": 60}
FLAGS = ("--method", "latent", "--max-images", "60")


def model(folder, like=CLEAN, mark=None):
    """Each `mark` gives the same weights in a file with another hash."""
    shutil.copytree(like, folder, dirs_exist_ok=True)
    if mark is not None:
        file = folder / "model.safetensors"
        save_file(load_file(like / file.name), file, {"mark": str(mark)})
    return folder


def broken(folder):
    file = model(folder) / "model.safetensors"
    file.write_bytes(file.read_bytes()[:5000])
    return folder


def rows(output):
    with (output / "index.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["model"]: row for row in csv.DictReader(file)}


def reports(audit):
    return {e.model: json.loads(e.report.read_text()) for e in audit.entries if e.report}
