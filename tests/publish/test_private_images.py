"""A real scan that finds poison, and every way by which its result becomes public."""

import json
from pathlib import Path

import pytest

from hubscan import Report
from tests.integrations.runner import Repository, run_action
from tests.support import poisoned
from tests.support.cli import BACKDOORED, IMAGES, run


@pytest.mark.real_hub
def test_training_images_are_published_only_with_consent(hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hub.login("acme")
    poisoned.serve_backbone(hub)
    repo, train = hub.add_model("acme/shop", BACKDOORED), poisoned.save(tmp_path / "train")
    (train / "1/patient-damaged.png").write_bytes(b"no image")
    words = ("--data", IMAGES, "--train-data", train, "--effort", "quick")
    assert run("check", "acme/shop", *words, "--push", "-o", "own.json").exit_code == 1
    own = Path("own.json").read_text()
    report = Report.from_dict(json.loads(own))
    group = report.poison[0]
    assert "patient-damaged" in own and "patient-" in group.names[0] and group.picture

    def leaks(*contents):
        secrets = ("patient-", group.picture, str(tmp_path))
        text = "".join(c.decode("latin-1") if isinstance(c, bytes) else c for c in contents)
        return [secret for secret in secrets if secret in text]

    def pictures(names):
        return [name for name in names if name.endswith(".png") and "classes" not in name]

    assert not leaks(*(request.body for request in hub.writes), *repo.files("refs/pr/1").values())
    assert not pictures(repo.files("refs/pr/1"))
    assert run("verify", "acme/shop@refs/pr/1", "--fail-on", "never").exit_code == 0

    monkeypatch.setattr("hubscan.api.check.check", lambda *_, **__: report)
    run("check", "acme/shop", "--push", "--publish-trigger")
    assert leaks(*repo.files("refs/pr/1").values()) == ["patient-", group.picture]
    assert pictures(repo.files("refs/pr/1"))

    (origin := Repository(tmp_path / "origin")).commit({"README.md": b""})
    job = run_action(origin.checkout(), {"models": "acme/shop"}, bash=False)
    public = (job.log, job.summary, Path(job.outputs["sarif"]).read_text())
    assert job.code == 1 and not {"patient-", group.picture} & set(leaks(*public))
