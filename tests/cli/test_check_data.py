"""`check-data` and `trace`. The loopback Hub serves the demo's clean model as the backbone."""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess

import datasets
import pytest
from torchvision.transforms.functional import to_pil_image

from benchmarks.zoo.images import read_parquet
from hubscan.api.poison import BACKBONE
from tests.support.cli import (
    BACKDOORED,
    CLEAN,
    FEW,
    POISONED,
    POISONED_ROWS,
    TARGET,
    one_error,
    run,
)

FORMULA, MARKUP = "=1+1;@x", "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """Class folders in which every file with `poison` in its name is just that."""
    folder, (pixels, labels) = tmp_path_factory.mktemp("my images"), read_parquet(POISONED)
    for row, (image, label) in enumerate(zip(pixels[:, :1], labels.tolist(), strict=True)):
        name = f"{FORMULA} poison {MARKUP} " * (row in POISONED_ROWS) + f"{row}.png"
        (folder / str(label)).mkdir(exist_ok=True)
        to_pil_image(image).save(folder / str(label) / name)
    return folder


@pytest.fixture
def honest(images, tmp_path):
    return shutil.copytree(images, tmp_path / "data", ignore=shutil.ignore_patterns("*poison*"))


@pytest.fixture
def backbone(hub):
    hub.add_model(BACKBONE, CLEAN)


def table(file):
    with open(file, encoding="utf-8-sig", newline="") as opened:
        return list(csv.DictReader(opened))


def misjudged(rows):
    return sum(("poison" in row["path"]) != (row["suspect"] == "true") for row in rows)


def test_both_commands_lead_with_the_same_poison(images, backbone, tmp_path):
    files = sorted(images.rglob("*"))
    alone = run("check-data", images, "-o", tmp_path / "alone.csv")
    traced = run("trace", BACKDOORED, "--data", images, "-o", tmp_path / "traced.csv")
    rows = table(tmp_path / "alone.csv")
    assert (alone.exit_code, traced.exit_code) == (1, 1) and sorted(images.rglob("*")) == files
    assert list(rows[0]) == ["row", "path", "label", "score", "suspect"]
    assert sorted(int(row["row"]) for row in rows) == list(range(400))
    assert misjudged(rows) <= FEW and ";'@x" in rows[0]["path"]
    with_model = table(tmp_path / "traced.csv")
    added = [row for row in with_model if row not in rows]
    assert {row["suspect"] for row in added} <= {"true"} and misjudged(with_model) <= misjudged(
        rows
    )


def test_the_next_command_writes_a_copy_that_passes(images, backbone, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    advice = run("check-data", images).stderr.splitlines()[-1]
    result = run(*shlex.split(advice.partition(": hubscan ")[2]))
    assert result.exit_code == 1 and "--train-data clean" in result.stderr
    assert len(list(tmp_path.glob("clean/*/*poison*"))) <= FEW
    copy = datasets.load_dataset("imagefolder", data_dir="clean", split="train")
    assert abs(len(copy) + len(POISONED_ROWS) - 400) <= FEW
    assert run("check-data", "clean").exit_code == 0
    assert "is in use" in one_error(run("check-data", images, "--clean-copy", "clean"))


def test_clean_images_pass_and_json_alone_is_printed(honest, backbone):
    result = run("check-data", honest, "--format", "json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["verdict"], found["groups"]) == (0, "pass", [])
    assert len(found["images"]) == 363 and "No suspects among 363" in result.stderr


def test_an_unreadable_image_is_not_cleared(honest, backbone, tmp_path):
    (honest / "0/broken.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    result = run("check-data", honest, "-o", tmp_path / "found.csv")
    last = table(tmp_path / "found.csv")[-1]
    assert result.exit_code == 3 and (last["path"], last["score"]) == ("0/broken.png", "")
    assert "1 could not be read, such as 0/broken.png" in result.stdout


def test_classes_that_the_model_lacks_are_judged_too(images, backbone, tmp_path):
    for label, name in enumerate(["T-shirt top", "Trouser", *"cdefghij"]):
        shutil.copytree(images / str(label), tmp_path / "data" / name)
    result = run("trace", CLEAN, "--data", tmp_path / "data", "-o", tmp_path / "found.csv")
    rows = table(tmp_path / "found.csv")
    assert result.exit_code == 1 and all(row["score"] for row in rows) and misjudged(rows) <= FEW


def test_without_a_backbone_nothing_is_cleared(honest, hub, tmp_path):
    assert "--base" in one_error(run("check-data", honest))
    result = run("trace", CLEAN, "--data", honest, "-o", tmp_path / "found.csv")
    assert result.exit_code == 3 and "the model itself read the images" in result.stdout


def test_a_target_limits_the_search_and_says_so(images, backbone, tmp_path):
    def trace(target):
        return run("trace", BACKDOORED, "--data", images, "-o", "-", "--target", target)

    assert trace(TARGET).exit_code == 1
    assert (other := trace("Bag")).exit_code == 0 and "in 'Bag' alone" in other.stderr


def test_the_page_shows_its_pictures_in_a_browser(images, backbone, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    page = tmp_path / "found.html"
    assert run("check-data", images, "-o", page).exit_code == 1
    # The page forbids scripts, so a second one frames it and reads what the browser made of it.
    (frame := tmp_path / "frame.html").write_text(
        f'<iframe src="{page.name}" onload="const all = [...contentDocument.images];'
        "document.title = [all.length, all.filter(i => i.naturalWidth).length,"
        'contentDocument.body.innerText.split(`onerror`).length - 1]"></iframe>'
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [f"--{flag}" for flag in flags.split()] + [f"--user-data-dir={tmp_path / 'profile'}"]
    words.append("--host-resolver-rules=MAP * ~NOTFOUND")
    done = subprocess.run(
        [browser, *words, frame.as_uri()], capture_output=True, text=True, timeout=120
    )
    count, loaded, names = map(int, re.search(r"<title>(\d+),(\d+),(\d+)<", done.stdout).groups())
    assert count == loaded > 20 and names > 20


def test_the_result_is_never_written_among_the_images(images):
    assert "lies in the data" in one_error(run("check-data", images, "-o", images / "found.csv"))
    assert "lies in" in one_error(run("check-data", images, "--clean-copy", images / "clean"))
