import json
import shutil
from pathlib import Path

import jsonschema
import pytest
from sarif_pydantic import Sarif

from hubscan.action import runner
from hubscan.hub.weights import sha256
from hubscan.report import schema
from tests.integrations.runner import git, push, run_action
from tests.support import tiny_models as tiny
from tests.support.adapters import save_adapter
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, TARGET

# Under these settings the z rule's threshold decides the verdict, which keeps a scan short.
SETTINGS = "method = 'latent'\nmax-images = 100\nalpha = {}\n"
PASSING = {"hubscan.toml": SETTINGS.format(-2.8).encode()}
FLAGGING = {"hubscan.toml": SETTINGS.format(-0.1).encode()}
DATA = {"data": IMAGES}
needs_lfs = pytest.mark.skipif(not shutil.which("git-lfs"), reason="git-lfs is not installed")


def scan(workspace, inputs=DATA, event=None):
    return run_action(workspace, inputs, event, bash=False)


def reports(result):
    return list(map(json.loads, Path(result.outputs["report"]).read_text().splitlines()))


def test_a_flagged_checkpoint_fails_the_job_with_every_kind_of_result(origin):
    before = origin.commit({"old": CLEAN, "torch.py": b"raise SystemExit(9)"})
    name = "a, $(touch run) 100%\n::error::x ##[error]y"
    origin.commit({name: BACKDOORED})
    workspace = origin.checkout()
    result = run_action(workspace, DATA, push(before))
    assert (result.code, result.outputs["verdict"]) == (1, "flagged"), result.log

    (report,) = reports(result)
    assert (report["settings"]["method"], report["targets"]) == ("auto", [TARGET])
    jsonschema.validate(report, json.loads(schema.FILE.read_text()))
    assert report["model"]["weights"][0]["sha256"] == sha256(BACKDOORED / "model.safetensors")
    (annotation,) = result.commands
    file = "a%2C $(touch run) 100%25%0A%3A%3Aerror%3A%3Ax ##[error]y/model.safetensors"
    assert annotation.startswith(f"::error title=hubscan,file={file}::")
    sarif = Sarif.model_validate_json(Path(result.outputs["sarif"]).read_text(), strict=True)
    assert {found.rule_id for found in sarif.runs[0].results} == {"backdoor"}
    assert "**Flagged:**" in result.summary
    assert report["findings"][0]["picture"] in Path(result.outputs["html"]).read_text()
    assert not git(workspace, "status", "--porcelain")


@pytest.mark.parametrize(
    ("settings", "inputs", "verdict", "code", "levels"),
    [
        (PASSING, DATA, "pass", 0, []),
        (FLAGGING, DATA | {"fail-on": "never"}, "flagged", 0, ["::warning"]),
        (PASSING, {}, "inconclusive", 3, ["::error"]),
        (PASSING, {"fail-on": "flagged"}, "inconclusive", 0, ["::warning"]),
        (PASSING, {"fail-on": "flaged"}, "error", 2, ["::error"]),
        (PASSING, {"push": "yes"}, "error", 2, ["::error"]),
        (PASSING, {"data": "./missing", "fail-on": "never"}, "error", 2, ["::error"]),
    ],
)
def test_fail_on(origin, settings, inputs, verdict, code, levels):
    origin.commit(settings | {"model": CLEAN})
    result = scan(origin.checkout(), inputs)
    assert (result.outputs["verdict"], result.code) == (verdict, code), result.log
    assert [line.split()[0] for line in result.commands] == levels
    assert f"**{verdict.capitalize()}:**" in result.summary and "Unexpected" not in result.log


def test_an_adapter_is_scanned_on_its_base_in_the_repository(origin, tmp_path):
    model = tiny.transformers_model(initializer_range=0.3)
    base = tiny.save_transformers(tmp_path / "saved-base", model)
    before = origin.commit(PASSING | {"base": base})
    save_adapter(tmp_path / "saved-adapter", model, "base")
    origin.commit({"lora": tmp_path / "saved-adapter"})
    (report,) = reports(scan(origin.checkout(), DATA, push(before)))
    assert report["model"]["weights"][0]["path"] == "adapter_model.safetensors"
    assert report["model"]["adapter_base"]["weights"][0]["sha256"] == sha256(
        base / "model.safetensors"
    )


def test_an_accepted_finding_lets_the_job_through_and_is_not_purified(origin):
    entry = f"[[accept]]\nsha256 = '{sha256(CLEAN / 'model.safetensors')}'\nreason = 'Ours.'"
    origin.commit({".": CLEAN, "ci.toml": FLAGGING["hubscan.toml"] + entry.encode()})
    result = scan(origin.checkout(), DATA | {"config": "ci.toml", "purify": "true"})
    assert (result.code, result.outputs["verdict"]) == (0, "flagged"), result.log
    assert "Ours." in result.summary and not result.outputs["purified"]
    sarif = Sarif.model_validate_json(Path(result.outputs["sarif"]).read_text(), strict=True)
    assert sarif.runs[0].results == [] and len(reports(result)) == 1


def test_a_name_outside_the_code_page_reaches_the_log(origin):
    origin.commit(FLAGGING | {"猫": CLEAN})
    result = scan(origin.checkout())
    assert (result.code, result.outputs["verdict"]) == (1, "flagged"), result.log
    assert result.commands[0].startswith("::error title=hubscan,file=猫/model.safetensors::")


def test_weights_that_cannot_be_scanned_fail_the_job_beside_a_pass(origin):
    origin.commit(PASSING | {"model": CLEAN, "best.pt": b"weights"})
    result = scan(origin.checkout(), DATA | {"fail-on": "never"})
    assert (result.code, result.outputs["verdict"]) == (2, "error")
    assert result.commands[0].startswith("::error title=hubscan,file=best.pt::")
    assert [report["verdict"] for report in reports(result)] == ["pass"]


def test_a_private_hub_model_gets_its_report_as_a_pull_request(origin, hub):
    repo, token = hub.add_model("acme/pets", CLEAN, private=True), hub.token("acme")
    origin.commit(PASSING)
    inputs = DATA | {"models": "acme/pets", "hf-token": token, "push": "true"}
    result = scan(origin.checkout(), inputs)
    assert (result.code, result.outputs["verdict"]) == (0, "pass"), result.log
    assert result.outputs["pull-requests"] == f"{hub.url}/acme/pets/discussions/1"
    assert "hubscan-report.json" in repo.files("refs/pr/1")
    assert token not in result.log + result.summary + str(reports(result))


@pytest.fixture
def in_lfs(origin):
    git(origin.folder, "lfs", "install", "--local")
    git(origin.folder, "lfs", "track", "*.safetensors", "*.parquet", "*.pt")
    origin.commit(
        PASSING
        | {"v[1], é": CLEAN, "v[1], é/optimizer.pt": b"state", "other": BACKDOORED}
        | {"data/images.parquet": IMAGES.read_bytes()}
    )
    return origin.checkout(), {"models": "v[1], é", "data": "data"}


@needs_lfs
def test_only_the_lfs_files_that_the_scan_reads_are_fetched(in_lfs):
    result = scan(*in_lfs)
    assert (result.code, result.commands) == (0, []), result.log
    assert reports(result)[0]["model"]["weights"][0]["sha256"] == sha256(
        CLEAN / "model.safetensors"
    )
    for name in ("v[1], é/optimizer.pt", "other/model.safetensors"):
        assert (in_lfs[0] / name).read_bytes().startswith(b"version https://git-lfs")


@needs_lfs
def test_a_pointer_that_cannot_be_fetched_is_explained(origin, in_lfs):
    shutil.rmtree(origin.folder / ".git/lfs/objects")
    result = scan(*in_lfs)
    assert (result.code, result.outputs["verdict"]) == (2, "error")
    assert "could not be fetched" in result.commands[0] and "LFS pointer" in result.summary


def test_the_summary_stays_below_the_runners_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(file := tmp_path / "summary"))
    runner.summarise(["é" * 200_000] * 5)
    assert 800_000 < file.stat().st_size < 2**20 and "3 more do not fit" in file.read_text()


def test_a_model_of_another_task_fails_with_the_way_out(origin):
    config = b'{"model_type": "bert", "architectures": ["BertForMaskedLM"]}'
    origin.commit({"llm/config.json": config, "llm/model.safetensors": b"weights"})
    workspace = origin.checkout()
    result = scan(workspace)
    assert result.code == 2 and "list it in the input exclude" in result.commands[0]
    assert scan(workspace, DATA | {"exclude": "llm"}).outputs["verdict"] == "none"


def test_the_base_and_the_training_set_reach_the_scan(origin):
    origin.commit(PASSING | {"model": CLEAN})
    result = scan(origin.checkout(), {"models": "model", "base": "none", "train-data": IMAGES})
    (report,) = reports(result)
    assert (report["settings"]["base"], report["settings"]["train_data"]) == ("none", str(IMAGES))
