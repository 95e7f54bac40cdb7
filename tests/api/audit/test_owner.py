"""Audits of a Hub account, through the real client and the loopback Hub."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from huggingface_hub import scan_cache_dir

import hubscan
from tests.api.audit.models import FLAGS, QUICK, model, reports, rows
from tests.support.cli import BACKDOORED, CLEAN, IMAGES

SPLIT = "data/test-00000-of-00001.parquet"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch, no_plots):
    monkeypatch.chdir(tmp_path)


def audit(data=IMAGES, target="acme"):
    return hubscan.audit(target, data, output="out", **QUICK)


def publish(hub, name, **options):
    return hub.add_model(f"acme/{name}", model(Path("sources", name), mark=name), **options)


def test_every_page_is_scanned_and_a_refusal_stops_nothing(hub):
    hub.page_size = 2
    repos = [publish(hub, name) for name in "abcd"]
    hub.add_model("acme/text", {"config.json": b"{}"}, pipeline_tag="text-generation")
    hub.fail("/acme/b/resolve/.*safetensors", 403)
    result = audit(target="https://huggingface.co/acme")
    assert {e.model: e.commit for e in result.entries} == {r.id: r.head() for r in repos}
    assert [entry.model for entry in result.entries if not entry.report] == ["acme/b"]
    alone = hubscan.check("acme/d", IMAGES, revision=repos[3].head(), **QUICK)
    assert reports(result)["acme/d"] == alone.to_dict()
    assert not hub.writes


def test_only_new_weights_are_downloaded_again(hub, scans):
    same, edited, retrained = (publish(hub, name) for name in "abc")
    audit()
    edited.commit({"README.md": b"# Now with a card"})
    retrained.commit({"model.safetensors": (BACKDOORED / "model.safetensors").read_bytes()})
    hub.clear_cache()
    hub.requests.clear()
    found = reports(audit())
    assert scans == ["a", "b", "c", "c"]
    assert hub.downloads.count("model.safetensors") == 1 and not hub.seen(same.id)
    assert found[edited.id]["model"]["commit"] == edited.head()


def test_weights_are_cleared_from_the_cache_unless_they_were_there(hub):
    publish(hub, "mine"), publish(hub, "new")
    hubscan.check("acme/mine", IMAGES, **QUICK)
    assert len(reports(audit())) == 2
    sizes = {
        repo.repo_id: sum(blob.stat().st_size for blob in (repo.repo_path / "blobs").iterdir())
        for repo in scan_cache_dir().repos
    }
    assert (
        sizes["acme/new"] < (CLEAN / "model.safetensors").stat().st_size / 10 < sizes["acme/mine"]
    )


@pytest.mark.parametrize("data", ["acme/images", None])
def test_a_new_commit_of_the_dataset_scans_again(data, hub, scans):
    images = hub.add_dataset("acme/images", {SPLIT: IMAGES.read_bytes()})
    publish(hub, "a").commit({"README.md": b"---\ndatasets: [acme/gone, acme/images]\n---\n"})
    assert audit(data).entries[0].images == 60
    assert audit(data).entries[0].reused
    images.commit({"README.md": b"Relabelled."})
    assert reports(audit(data))["acme/a"]["data"]["commit"] == images.head()
    assert scans == ["a", "a"]


def test_a_scan_that_missed_the_cards_dataset_by_bad_luck_is_not_kept(hub):
    hub.add_dataset("acme/images", {SPLIT: IMAGES.read_bytes()})
    publish(hub, "a").commit({"README.md": b"---\ndatasets: acme/images\n---\n"})
    hub.before("GET .*safetensors", lambda: hub.fail("/api/datasets/", 400, times=1))
    assert audit(None).entries[0].verdict == "error"
    assert audit(None).entries[0].images == 60


def test_the_rate_limit_is_waited_out(hub):
    publish(hub, "a")
    hub.fail("/api/models/acme/a/tree", 429, times=1, headers={"Retry-After": "1"})
    assert audit().entries[0].report
    assert not hub.faults[0].left


def test_killed_audits_resume_and_get_past_a_model_that_kills_them(hub, scans):
    for name in "abc":
        publish(hub, name)

    def killed_at_b():
        hub.before("/acme/b/resolve/.*safetensors", lambda: process.kill())
        command = ["-m", "hubscan", "audit", "acme", "-o", "out", "--data", IMAGES, *FLAGS]
        process = subprocess.Popen([sys.executable, *command])
        assert process.wait() == -signal.SIGKILL

    killed_at_b()
    assert len(list(Path("out/reports").glob("*.json"))) == 1
    killed_at_b()
    assert [name for name, row in rows(Path("out")).items() if not row["report"]] == ["acme/b"]
    assert len(hub.seen("GET /acme/a/resolve/.*safetensors")) == 1

    (given_up,) = (entry for entry in audit().entries if entry.verdict == "error")
    assert given_up.model == "acme/b" and scans == []
    Path(given_up.summary.rpartition("delete ")[2].removesuffix(".")).unlink()
    assert len(reports(audit())) == 3 and scans == ["b"]
