import json
import logging
import re
from functools import cache, partial
from pathlib import Path

import pytest

from hubscan.cli.publishing import Publishing
from hubscan.errors import HubError, UsageError
from hubscan.report.formats import plot
from tests.support.hub_reports import MODEL, README, report_on_folder, report_on_repo, write
from tests.support.reports import make_report, purified

Pushing = partial(Publishing, push=True)
PUSH, BRANCH = Pushing(), Pushing(branch="scans/1")
REPORT_FILES = {"hubscan-classes.png", "hubscan-report.json"}
OLD_WEIGHTS = ("pytorch_model.bin", "onnx/model.onnx", "checkpoint-5/model.safetensors")


@pytest.fixture(autouse=True, scope="module")
def one_plot():
    """Drawing is most of a push's time here, and no test in this file looks at the plot."""
    draw = cache(partial(plot.class_plot, make_report(classes=2, searches=())))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plot, "class_plot", lambda _: draw())
        yield


@pytest.fixture
def repo(hub):
    hub.login("acme")
    return hub.add_model("acme/pets", MODEL)


def verdict(repo, revision):
    return json.loads(repo.files(revision)["hubscan-report.json"])["verdict"]


def purify(repo, folder, failure=None, **options):
    write(folder, MODEL | {"model.safetensors": b"purified", "notes.txt": b"local"})
    after, before = purified(report_on_folder(folder), failure), report_on_repo(repo, "flagged")
    return Pushing("purify", **options).deliver(after, purified=folder, original=before)


def test_one_commit_on_the_scanned_one_and_reruns_update_the_pull_request(hub, repo):
    scanned = repo.head()
    url = Pushing(publish_trigger=True).deliver(report_on_repo(repo, "flagged"))
    [pull] = repo.pulls
    assert url == f"{hub.url}/acme/pets/discussions/1"
    assert repo.history(pull.ref)[1:] == repo.history() == [scanned]
    assert repo.files(pull.ref)["README.md"].startswith(README)
    assert "hubscan-trigger-1-patch.png" in repo.files(pull.ref)
    assert "flagged" in pull.title and scanned in pull.description

    for _ in range(2):
        assert PUSH.deliver(report_on_repo(repo)) == url
    assert len(repo.pulls) == 1 and len(repo.history(pull.ref)) == 3
    assert repo.files(pull.ref).keys() == MODEL.keys() | REPORT_FILES
    assert pull.title.endswith(verdict(repo, pull.ref)) and "**Pass:**" in pull.description


def test_a_merged_report_is_not_proposed_again(repo):
    PUSH.deliver(report_on_repo(repo))
    repo.merge(repo.pulls[0])
    assert PUSH.deliver(report_on_repo(repo)) is None
    assert PUSH.deliver(report_on_repo(repo, "inconclusive")).endswith("/2")


def test_a_pull_request_from_an_older_commit_is_superseded(repo):
    PUSH.deliver(report_on_repo(repo))
    newer = repo.commit({"model.safetensors": b"retrained"})
    PUSH.deliver(report_on_repo(repo))
    assert [pull.status for pull in repo.pulls] == ["closed", "open"]
    assert repo.history("refs/pr/2")[1] == newer


def test_other_peoples_work_is_left_alone(hub, repo):
    PUSH.deliver(report_on_repo(repo))
    edit = repo.commit({"README.md": b"edited"}, revision="refs/pr/1")
    assert PUSH.deliver(report_on_repo(repo)).endswith("/2")
    guest = hub.token("guest")
    PUSH.preflight("acme/pets", token=guest)
    for said in ("pass", "flagged"):
        assert PUSH.deliver(report_on_repo(repo, said), token=guest).endswith("/3")
    assert repo.head("refs/pr/1") == edit and {pull.status for pull in repo.pulls} == {"open"}


def test_the_pull_request_is_against_the_branch_that_was_scanned(repo):
    PUSH.deliver(report_on_repo(repo))
    repo.branch("dev")
    commit = repo.commit({"model.safetensors": b"dev"}, revision="dev")
    PUSH.deliver(report_on_repo(repo, revision="dev"))
    assert [(p.base, p.status) for p in repo.pulls] == [("main", "open"), ("dev", "open")]
    with pytest.raises(HubError, match="not part of main"):
        PUSH.preflight("acme/pets", commit)


def test_a_main_that_moved(repo, capsys):
    report = report_on_repo(repo)
    repo.commit({"LICENSE": b"MIT"})
    PUSH.deliver(report)
    assert "main of acme/pets has moved" in capsys.readouterr().err
    assert repo.history("refs/pr/1")[1] == report.model.commit
    with pytest.raises(HubError, match="has moved"):
        Pushing(branch="main").deliver(report)
    repo.commit({"pytorch_model.bin": b"new"})
    with pytest.raises(HubError, match="the model changed"):
        PUSH.deliver(report)


def test_a_branch_is_created_from_the_scanned_commit_and_updated(hub, repo):
    report, rerun = report_on_repo(repo), report_on_repo(repo, "inconclusive")
    repo.commit({"model.safetensors": b"newer"})
    assert BRANCH.deliver(report) == f"{hub.url}/acme/pets/tree/scans/1"
    BRANCH.deliver(rerun)
    assert repo.history("scans/1")[2:] == [report.model.commit] and not repo.pulls
    assert verdict(repo, "scans/1") == "inconclusive"


def test_a_branch_that_moves_during_the_upload_is_not_overwritten(hub, repo):
    hub.before("POST .*/commit/", lambda: repo.commit({"README.md": b"theirs"}))
    with pytest.raises(HubError, match="412"):
        Pushing(branch="main").deliver(report_on_repo(repo))
    assert repo.files() == MODEL | {"README.md": b"theirs"}


def test_preflight_refuses_early_and_changes_nothing(hub, repo, monkeypatch):
    def refused(message, publishing=PUSH, token=None):
        with pytest.raises((HubError, UsageError), match=message):
            publishing.preflight("acme/pets", token=token)

    PUSH.preflight("acme/pets")
    BRANCH.preflight("acme/pets")
    refused("401", token="hf_revoked")
    refused("403", token=hub.token("acme", role="read"))
    refused("403.*without --branch", BRANCH, hub.token("guest"))
    refused("branch's name", Pushing(branch="a b"))
    repo.tags["v1"] = repo.head()
    refused("is a tag", Pushing(branch="v1"))
    refused("Use --push", Publishing(write_card=True))
    monkeypatch.delenv("HF_TOKEN")
    refused("needs a write token")
    with hub.offline():
        refused("HF_HUB_OFFLINE", token="hf_any")
    assert list(repo.refs) == ["main"] and len(repo.commits) == 1 and not hub.lfs
    assert "model.safetensors" not in hub.downloads
    repo.commit({"README.md": "café".encode("cp1252")})
    refused("not UTF-8")


@pytest.mark.parametrize("branch", [None, "clean"])
def test_a_dry_run_lists_the_changes_without_a_token(hub, tmp_path, capsys, branch):
    repo = hub.add_model("acme/pets", MODEL | {"pytorch_model.bin": b"old"})
    Pushing("purify", branch=branch, dry_run=True).preflight("acme/pets")
    assert purify(repo, tmp_path, branch=branch, dry_run=True) is None
    lines = [" ".join(line.split()) for line in capsys.readouterr().err.splitlines()]
    assert {"replace model.safetensors", "delete pytorch_model.bin"} < set(lines)
    assert not hub.writes


@pytest.mark.parametrize(
    "step", ["/preupload/", "lfs/objects", "PUT /lfs", "yaml", "POST .*/commit/"]
)
@pytest.mark.parametrize("fault", [401, 403, 429, "drop"])
def test_a_failed_upload_writes_nothing_and_keeps_the_result(hub, repo, caplog, step, fault):
    caplog.set_level(logging.DEBUG)
    token = hub.token()
    if fault == "drop":
        hub.drop(step)
    else:
        hub.fail(step, fault, message=f"No, {token}")
    with pytest.raises(HubError, match="reached" if fault == "drop" else str(fault)) as raised:
        PUSH.deliver(report_on_repo(repo), token=token)
    kept = Path(re.fullmatch(r".* kept in (.*)\.", str(raised.value))[1])
    assert {path.name for path in kept.iterdir()} == {"README.md", *REPORT_FILES}
    assert len(repo.commits) == 1 and not repo.pulls
    ours = [record.getMessage() for record in caplog.records if "httpcore" not in record.name]
    assert token not in f"{raised.value} {ours}"
    hub.faults.clear()
    assert PUSH.deliver(report_on_repo(repo)) and not kept.exists()


@pytest.mark.parametrize("publishing", [PUSH, BRANCH])
@pytest.mark.parametrize("fault", [429, "before", "after", "midway"])
def test_a_passing_fault_gives_exactly_one_commit(hub, repo, publishing, fault):
    if fault == 429:
        hub.fail("POST .*/commit/", 429, times=1)
    else:
        hub.drop("POST .*/commit/", times=1, when=fault)
    assert publishing.deliver(report_on_repo(repo))
    assert len(repo.commits) == 2 and len(repo.refs) == 2


@pytest.mark.parametrize("publishing", [PUSH, BRANCH])
def test_a_sha256_repo(hub, publishing):
    hub.login("acme")
    repo = hub.add_model("acme/pets", MODEL, hash="sha256")
    for _ in range(2):
        publishing.preflight("acme/pets")
        assert publishing.deliver(report_on_repo(repo))
    revision = publishing.branch or "refs/pr/1"
    assert verdict(repo, revision) == "pass" and repo.history(revision)[1:] == [repo.head()]


@pytest.mark.parametrize("publishing", [PUSH, BRANCH, Pushing(dry_run=True)])
def test_bad_metadata_is_found_before_the_scan(hub, repo, publishing):
    repo.commit({"README.md": "---\ntags: [\n---\n"})
    with pytest.raises(HubError, match=r"rejects the metadata in the README\.md of acme/pets"):
        publishing.preflight("acme/pets")
    assert not repo.pulls and len(repo.commits) == 2


def test_a_purified_revision_drops_every_old_weight_file(hub, repo, tmp_path):
    scanned = repo.commit(dict.fromkeys([*OLD_WEIGHTS, "training_args.bin"], b"old"))
    PUSH.deliver(report_on_repo(repo, "flagged"))
    assert purify(repo, tmp_path) == purify(repo, tmp_path)
    pull, files = repo.pulls[1], repo.files("refs/pr/2")
    assert files.keys() == {*MODEL, *REPORT_FILES, "training_args.bin"}
    assert files["model.safetensors"] == b"purified" and repo.history(pull.ref)[1] == scanned
    assert "| 91.2% | 90.5% |" in pull.description.replace("\\", "")
    assert scanned in pull.description
    assert tmp_path.name.encode() not in b"".join(files.values())


def test_a_later_scan_keeps_the_purification_of_the_same_weights(repo, tmp_path):
    purify(repo, tmp_path)
    repo.merge(repo.pulls[0])
    PUSH.deliver(report_on_repo(repo, accuracy=0.987))
    card = repo.files("refs/pr/2")["README.md"].decode()
    assert "90.5%" in card and "purified from commit" in card and "98.7%" not in card
    repo.merge(repo.pulls[1])
    assert PUSH.deliver(report_on_repo(repo, accuracy=0.987)) is None
    repo.commit({"model.safetensors": b"retrained"})
    PUSH.deliver(report_on_repo(repo, accuracy=0.987))
    stored = json.loads(repo.files("refs/pr/3")["hubscan-report.json"])
    assert (stored["purification"], stored["accuracy"]) == (None, 0.987)


def test_a_file_name_is_no_command_for_a_runner(repo, tmp_path, capsys):
    repo.commit({"##[error]x.bin": b"old"})
    purify(repo, tmp_path, dry_run=True)
    assert "delete  ## [error]x.bin" in capsys.readouterr().err


def test_a_report_on_the_old_weights_cannot_land_on_purified_ones(repo, tmp_path):
    purify(repo, tmp_path, branch="scans/1")
    assert b"hubscan check acme/pets@scans/1" in repo.files("scans/1")["README.md"]
    with pytest.raises(HubError, match="has moved"):
        BRANCH.deliver(report_on_repo(repo, "flagged"))


def test_what_must_not_be_pushed(hub, repo, tmp_path):
    with pytest.raises(UsageError, match="did not pass"):
        purify(repo, tmp_path, "Accuracy fell.")
    after = purified(report_on_folder(tmp_path))
    write(tmp_path, {"model.safetensors": b"swapped"})
    with pytest.raises(UsageError, match="changed after the scan"):
        Pushing("purify").deliver(after, purified=tmp_path, original=report_on_repo(repo))
    assert not hub.writes
    repo.ignored.add("model.safetensors")
    with pytest.raises(HubError, match=r"excludes model\.safetensors.*kept in"):
        purify(repo, tmp_path)
    repo.ignored.clear()
    repo.commit({"README.md": "---\ntags: [\n---\n"})
    with pytest.raises(HubError, match="rejects the metadata"):
        purify(repo, tmp_path)
    assert not repo.pulls
