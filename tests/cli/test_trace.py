import csv
import os
import re
import shutil
import subprocess

import pytest
from torchvision.transforms.functional import to_pil_image

from benchmarks.make_demo import trigger
from benchmarks.zoo.images import read_parquet
from tests.support.cli import BACKDOORED, IMAGES, TARGET, one_error, run

FORMULA, MARKUP = "=1+1;@x", "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """Class folders in which every file with `poison` in its name is just that."""
    folder, (pixels, labels) = tmp_path_factory.mktemp("images"), read_parquet(IMAGES)
    for row, (image, label) in enumerate(zip(pixels[:500, :1], labels.tolist(), strict=False)):
        name = f"{row}.png"
        if row % 16 == 0 and label != TARGET:
            image, label, name = (
                trigger()(image[None])[0],
                TARGET,
                f"{FORMULA} poison {MARKUP} {name}",
            )
        (folder / str(label)).mkdir(exist_ok=True)
        to_pil_image(image).save(folder / str(label) / name)
    (folder / "0/broken.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    return folder


def trace(images, output, *options):
    return run("trace", BACKDOORED, "--data", images, "--output", output, *options)


def test_the_table_leads_with_the_poison(images, tmp_path):
    files = sorted(images.rglob("*"))
    result = trace(images, tmp_path / "found.csv")
    with open(tmp_path / "found.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert result.exit_code == 1 and list(rows[0]) == ["row", "path", "label", "score", "suspect"]
    assert sorted(int(row["row"]) for row in rows) == list(range(501))
    wrong = [row for row in rows if ("poison" in row["path"]) != (row["suspect"] == "true")]
    assert len(wrong) <= 2 and ";'@x" in rows[0]["path"]
    assert (rows[-1]["path"], rows[-1]["score"]) == ("0/broken.png", "")
    assert "1 could not be read" in result.stderr and sorted(images.rglob("*")) == files


def test_clean_images_exit_0(tmp_path):
    result = trace(IMAGES, tmp_path / "found.csv", "--target", "Dress", "--max-images", 500)
    assert result.exit_code == 0 and "No suspects among 2,000" in result.stderr


def test_the_page_shows_its_pictures_in_a_browser(images, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    page = tmp_path / "found.html"
    assert trace(images, page, "--target", TARGET).exit_code == 1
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
    assert "lies in the data" in one_error(trace(images, images / "found.csv"))
