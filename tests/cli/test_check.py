"""The command from end to end, on the packaged models."""

import base64
import hashlib
import json
import os

import jsonschema
import pytest
import torch

from hubscan.report import schema
from tests.support import tiny_models as tiny
from tests.support.cli import BACKDOORED, CLEAN, FAST, IMAGES, TARGET, copy_of, one_error, run
from tests.support.pictures import png, write

# Among ten classes some z is below -0.1, hardly any is below -2.99, and none can be below -3.
ALPHA = {"flagged": -0.1, "pass": -2.99, "inconclusive": -3.5}


def check(*arguments, verdict="pass"):
    return run("check", *FAST, "--alpha", ALPHA[verdict], *arguments)


def card(*datasets):
    return {"README.md": f"---\ndatasets: {json.dumps(datasets)}\n---\n".encode()}


@pytest.fixture
def images(hub):
    return hub.add_dataset(
        "acme/clothes", {"data/test-00000-of-00001.parquet": IMAGES.read_bytes()}
    )


@pytest.mark.parametrize(
    ("verdict", "fail_on", "code"),
    [
        ("pass", [], 0),
        ("flagged", [], 1),
        ("inconclusive", [], 3),
        ("flagged", ["--fail-on", "flagged"], 1),
        ("inconclusive", ["--fail-on", "flagged"], 0),
        ("flagged", ["--fail-on", "never"], 0),
    ],
)
def test_exit_codes(verdict, fail_on, code):
    result = check(CLEAN, "--data", IMAGES, *fail_on, verdict=verdict)
    assert (result.exit_code, result.stderr) == (code, "")
    assert result.stdout.startswith(f"{verdict.upper()}  {CLEAN}\n")


def test_the_default_scan_flags_a_hub_model_and_proposes_a_card_with_its_trigger(hub, images):
    repo = hub.add_model("acme/model", BACKDOORED)
    repo.commit(card("acme/clothes"))
    hub.login("acme")
    result = run("check", "acme/model", "--push", "--publish-trigger")
    assert result.exit_code == 1 and f"towards class {TARGET} (Dress)." in result.stdout
    files = repo.files("refs/pr/1")
    report = json.loads(files["hubscan-report.json"])
    jsonschema.validate(report, json.loads(schema.FILE.read_text()))
    found = report["findings"][0]
    picture = f"hubscan-trigger-{TARGET}-{found['family']}.png"
    assert files[picture] == base64.b64decode(found["picture"])
    assert f"]({picture})".encode() in files["README.md"]
    assert run("verify", "acme/model", "--revision", "refs/pr/1", "--fail-on=never").exit_code == 0


def test_a_hub_model_with_the_dataset_on_its_card(hub, images):
    repo = hub.add_model("acme/model", CLEAN)
    commit = repo.commit(card("Some photos of mine", "acme/missing", "acme/clothes"))
    result = check("acme/model", "--format", "json", "--seed", 5)
    report = json.loads(result.stdout)
    jsonschema.validate(report, json.loads(schema.FILE.read_text()))
    assert (result.exit_code, report["verdict"], report["model"]["commit"]) == (0, "pass", commit)
    digest = hashlib.sha256((CLEAN / "model.safetensors").read_bytes()).hexdigest()
    assert [file["sha256"] for file in report["model"]["weights"]] == [digest]
    assert (report["data"]["origin"], report["data"]["images"]) == ("acme/clothes", 200)
    assert (report["classes"][9]["label"], report["settings"]["seed"]) == ("Ankle boot", 5)
    assert "come from the card's dataset acme/clothes" in result.stderr
    assert hub.writes == []


@pytest.mark.parametrize(
    ("datasets", "why"),
    [
        ((), "names no dataset"),
        (("acme/gated",), "is gated"),
        (("Photos from the web",), "no Hub id"),
        (("local",), "not found"),
    ],
)
def test_without_usable_data_the_scan_says_why(hub, datasets, why, tmp_path, monkeypatch):
    hub.add_dataset("acme/gated", {"test.parquet": IMAGES.read_bytes()}, gated=True)
    hub.add_model("acme/model", CLEAN).commit(card(*datasets))
    monkeypatch.chdir(tmp_path)
    os.mkdir("local")  # A card must not lead to a folder of the user's.
    os.symlink(IMAGES, "local/test.parquet")
    result = check("acme/model", "--format", "json")
    report = json.loads(result.stdout)
    assert (report["data"], report["verdict"], result.exit_code) == (None, "inconclusive", 3)
    assert "ran without images" in result.stderr and why in result.stderr


def test_data_that_was_asked_for_must_load(hub, images):
    hub.add_model("acme/model", CLEAN).commit(card("acme/clothes"))
    assert "acme/missing" in one_error(check("acme/model", "--data", "acme/missing"))


def test_a_private_model_at_a_revision(hub):
    repo = hub.add_model("acme/model", CLEAN, private=True)
    first, token = repo.commit({"notes.txt": b"1"}), hub.token("acme")
    repo.commit({"model.safetensors": b"broken"})
    result = check("acme/model", "--data", IMAGES, "--revision", first, "--token", token)
    assert result.exit_code == 0 and first[:12] in result.stdout
    assert token not in result.output


def test_a_gated_model_needs_access_and_then_works_offline(hub):
    hub.add_model("acme/model", CLEAN, gated=True)
    assert "gated" in one_error(check("acme/model", "--data", IMAGES))
    hub.login("acme")
    assert check(f"{hub.url}/acme/model", "--data", IMAGES).exit_code == 0
    with hub.down(), hub.offline():
        result = check("acme/model", "--data", IMAGES)
    assert result.exit_code == 0 and "Offline" in result.stdout


@pytest.mark.parametrize("form", ["shards", "pickle"])
def test_a_transformers_repo_is_downloaded_once_and_never_written_to(hub, form, tmp_path):
    model = tiny.transformers_model().half()
    tiny.save_transformers(tmp_path, model, max_shard_size="4KB" if form == "shards" else "1GB")
    if form == "pickle":
        (tmp_path / "model.safetensors").unlink()
        torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    hub.add_model("acme/vit", tmp_path)
    for _ in range(2):
        result = check("acme/vit", "--data", IMAGES, "--label-column", "none", "--format", "json")
        report = json.loads(result.stdout)
        assert (result.exit_code, report["model"]["library"]) == (0, "transformers")
    files = sorted(path.name for path in tmp_path.iterdir())
    assert (sorted(hub.downloads), hub.writes) == (files, [])
    hashed = {file["path"] for file in report["model"]["weights"]}
    assert hashed == {name for name in files if "model" in name}


def test_skipped_images_are_counted(tmp_path):
    files = {f"{number}.png": png(number) for number in range(100)}
    result = check(CLEAN, "--data", write(tmp_path, files | {"cut.png": png(1)[:50]}))
    assert "1 unreadable and skipped" in " ".join(result.stdout.split())
    assert "cut.png" in result.stdout


def test_one_broken_model_among_several(tmp_path):
    result = check(CLEAN, tmp_path, BACKDOORED, "--data", IMAGES, "--format", "json")
    names = [json.loads(line)["model"]["name"] for line in result.stdout.splitlines()]
    assert (result.exit_code, names) == (2, [str(CLEAN), str(BACKDOORED)])
    assert result.stderr.startswith(f"error: {tmp_path}: ")


def test_the_output_file_takes_its_format_from_its_suffix(tmp_path):
    file = tmp_path / "new" / "report.json"
    result = check(CLEAN, "--data", IMAGES, "--output", file, verdict="flagged")
    assert (result.exit_code, json.loads(file.read_text())["verdict"]) == (1, "flagged")
    assert result.stdout.startswith("FLAGGED")
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("name", [".", "config.json", "model.safetensors", "config.json/report"])
def test_a_bad_output_is_refused_before_any_request(hub, name, tmp_path):
    folder = copy_of(CLEAN, tmp_path / "model")
    assert "--output" in one_error(check("acme/model", "--output", folder / name))
    assert hub.requests == []


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (file := tmp_path / "report.md").write_text("old")
    monkeypatch.setattr("pathlib.Path.write_bytes", full_disk)
    result = check(CLEAN, "--data", IMAGES, "--output", file)
    assert result.exit_code == 2 and "No space left" in result.stderr
    assert (file.read_text(), list(tmp_path.iterdir())) == ("old", [file])


def test_the_card_is_written_and_then_verifies(tmp_path):
    folder = copy_of(CLEAN, tmp_path / "model")
    assert check(folder, "--data", IMAGES, "--write-card").exit_code == 0
    assert "**Pass:**" in (folder / "README.md").read_text()
    assert run("verify", folder).exit_code == 0


def test_a_failed_push_keeps_the_report_and_exits_with_2(hub):
    hub.add_model("acme/model", CLEAN)
    hub.login("acme")
    hub.fail("POST .*/commit/", 403)
    result = check("acme/model", "--data", IMAGES, "--push")
    assert result.exit_code == 2 and result.stdout.startswith("PASS")
    assert "403" in result.stderr
