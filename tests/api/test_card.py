"""Saving and publishing a report from Python."""

import json
from dataclasses import replace

import pytest
from PIL import Image

import hubscan
from hubscan.report.formats.render import render
from hubscan.report.records import WeightFile
from tests.support.cli import CLEAN, IMAGES, copy_of, run
from tests.support.reports import POISON, scored


@pytest.fixture
def folder(tmp_path):
    return copy_of(CLEAN, tmp_path / "model")


def checked(folder, data=IMAGES):
    return hubscan.check(folder, data, method="latent", max_images=60)


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("a.json", "json"),
        ("a.MD", "markdown"),
        ("a.sarif", "sarif"),
        ("a.html", "html"),
        ("a", "text"),
    ],
)
def test_a_report_is_saved_in_the_format_of_its_suffix_over_an_earlier_one(tmp_path, name, format):
    report, file = scored("flagged", suspicion=None, searches=()), tmp_path / "new" / name
    scored("pass").save(file, "text")
    report.save(str(file))
    assert file.read_bytes() == render([report], format).encode()
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("name", ["config.json", "model.safetensors"])
def test_saving_replaces_no_other_file(folder, name):
    with pytest.raises(hubscan.UsageError, match="is no hubscan report"):
        scored("pass").save(folder / name)
    assert (folder / name).read_bytes() == (CLEAN / name).read_bytes()


def test_a_card_verifies_and_shows_images_only_on_request(folder):
    report = replace(checked(folder), poison=(POISON,))
    picture, card = folder / "hubscan-trigger-3-poison.png", folder / "README.md"
    hubscan.write_card(report, folder, publish_trigger=True)
    assert picture.exists() and "anna.jpg" in card.read_text()
    hubscan.write_card(report, str(folder))
    assert not picture.exists()
    assert "anna" not in card.read_text() + (folder / "hubscan-report.json").read_text()
    assert run("verify", folder, "--fail-on", "never").exit_code == 0


def test_no_card_is_written_for_other_weights_than_the_scanned(folder):
    report = checked(folder)
    for path, message in (("model.safetensors", "changed after"), ("state_dict", "live module")):
        model = replace(report.model, weights=(WeightFile(path, "ab" * 32, "pass"),))
        with pytest.raises(hubscan.UsageError, match=message):
            hubscan.write_card(replace(report, model=model), folder)
    assert not (folder / "README.md").exists()


def test_notes_name_no_image_once_the_pictures_are_dropped(folder, tmp_path):
    (images := tmp_path / "images").mkdir()
    rows = [f"{index}.png,{index % 10}" for index in range(30)]
    for index in range(30):
        Image.new("L", (28, 28), 8 * index).save(images / f"{index}.png")
    Image.new("L", (28, 28)).save(images / "anna, unlisted.png")
    (images / "anna broken.png").write_bytes(b"\x89PNG")
    lines = ["file_name,label", *rows, "anna broken.png,1"]
    (images / "metadata.csv").write_text("\n".join(lines))
    report = checked(folder, images)
    assert json.dumps(report.to_dict()).count("anna") == 2
    bare = report.without_pictures()
    assert "anna" not in json.dumps(bare.to_dict())
    assert "1 image(s) were skipped." in bare.data.notes
