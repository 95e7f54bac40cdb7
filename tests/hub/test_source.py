import json
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import huggingface_hub
import pytest

from hubscan import progress
from hubscan.errors import HubError, ModelError, UsageError
from hubscan.hub.compat import bar
from hubscan.hub.source import resolve
from hubscan.hub.weights import weight_sets

MODEL = {"config.json": '{"architecture": "resnet10t"}', "model.safetensors": b"w" * 5000}


def one_line(kind, pattern, *args, **options):
    with pytest.raises(kind, match=pattern) as raised:
        resolve(*args, **options)
    assert "\n" not in str(raised.value)
    return str(raised.value)


def test_downloads_once_only_what_a_scan_needs_and_writes_nothing(hub, caplog):
    extra = ("optimizer.pt", "training_args.bin", "onnx/model.onnx", "modeling.py", "logo.png")
    needed = {**MODEL, "pytorch_model.bin": b"b", "README.md": "---\ndatasets: a/b\n---\n"}
    repo = hub.add_model("acme/pets", needed | {name: name for name in extra})
    hub.page_size = 2
    source = resolve("acme/pets")
    assert resolve("acme/pets") == source
    assert sorted(hub.downloads) == sorted(needed)
    assert (source.name, source.commit) == ("acme/pets", repo.head())
    assert source.files == tuple(sorted(repo.files()))
    assert source.card_datasets == ("a/b",)
    assert (source.folder / "model.safetensors").read_bytes() == MODEL["model.safetensors"]
    assert not hub.writes and not caplog.records


def test_download_progress_counts_bytes(hub, capfd):
    hub.add_model("acme/pets", MODEL)
    counted = []
    with progress.shown_on(lambda *_: nullcontext(counted.append)):
        resolve("acme/pets")
    assert sum(counted) == sum(map(len, MODEL.values()))
    assert capfd.readouterr().err == ""


def test_xet_progress_counts_each_byte_once():
    xet = pytest.importorskip("huggingface_hub.utils._xet_progress_reporting")
    if not hasattr(xet, "XetDownloadProgressReporter"):
        pytest.skip("this client makes one bar for a download")
    counted = []
    done = SimpleNamespace(
        total_bytes=100,
        total_bytes_completed=100,
        total_transfer_bytes_completed=100,
        total_bytes_completion_rate=1,
        total_transfer_bytes_completion_rate=1,
    )
    options = {"reconstruction_desc": "", "total": 100, "log_level": 0}
    with xet.XetDownloadProgressReporter(tqdm_class=bar(counted.append), **options) as reporter:
        reporter.update_progress(done, {})
    assert counted == [100]


def test_a_branch_that_moves_midway_does_not_mix_commits(hub):
    repo = hub.add_model("acme/pets", MODEL)
    first = repo.head()
    hub.before("config.json", lambda: repo.commit({"model.safetensors": b"new"}))
    source = resolve("acme/pets")
    assert source.commit == first
    assert (source.folder / "model.safetensors").read_bytes() == MODEL["model.safetensors"]
    assert (resolve("acme/pets").folder / "model.safetensors").read_bytes() == b"new"


@pytest.mark.parametrize(
    ("model", "revision", "ref"),
    [
        ("acme/pets/", None, "main"),
        ("acme/pets", "dev", "dev"),
        ("acme/pets@dev", None, "dev"),
        ("hf-hub:acme/pets@dev", "dev", "dev"),
        ("hf://acme/pets@refs/pr/1", None, "refs/pr/1"),
        ("{url}/acme/pets.git", None, "main"),
        ("{url}/acme/pets/tree/refs%2Fpr%2F1", None, "refs/pr/1"),
        ("{url}/acme/pets/blob/dev/config.json?x=1", None, "dev"),
    ],
)
def test_ways_to_name_a_repo(hub, model, revision, ref):
    repo = hub.add_model("acme/pets", MODEL)
    repo.branch("dev")
    repo.commit({"a": "1"}, revision="dev")
    repo.commit({"b": "2"}, revision=repo.open_pull("t", "", "acme").ref)
    source = resolve(model.format(url=hub.url), revision)
    assert (source.repo_id, source.commit) == ("acme/pets", repo.head(ref))


def test_a_url_may_name_a_file_or_a_subfolder(hub):
    inner = {f"fold1/{name}": content for name, content in MODEL.items()}
    hub.add_model("acme/pets", {**MODEL, "ema.safetensors": b"e", **inner})
    source = resolve(f"{hub.url}/acme/pets/blob/main/ema.safetensors")
    assert hub.downloads == ["config.json", "ema.safetensors"]
    assert resolve(source.name).weights_file == "ema.safetensors"
    source = resolve(f"{hub.url}/acme/pets/tree/main/fold1")
    assert weight_sets(source) == [("model.safetensors",)]
    assert source.folder.name == "fold1" and (source.folder / "model.safetensors").is_file()
    one_line(UsageError, "no file or folder", f"{hub.url}/acme/pets/tree/main/fold2")


def test_shards_are_fetched_whatever_they_are_called(hub):
    index = json.dumps({"weight_map": {"a": "part[1].dat", "b": "two.safetensors"}})
    shards = {"part[1].dat": b"1", "two.safetensors": b"2"}
    hub.add_model("a/b", {"config.json": "{}", "model.safetensors.index.json": index, **shards})
    source = resolve("a/b")
    assert weight_sets(source) == [("model.safetensors.index.json", *shards)]
    assert all((source.folder / name).is_file() for name in shards)


def test_a_language_model_is_refused_before_its_weights_are_fetched(hub):
    hub.add_model("acme/llm", MODEL | {"config.json": '{"model_type": "llama"}'})
    one_line(ModelError, "no image classifier", "acme/llm")
    assert hub.downloads == ["config.json"]


def test_private_and_gated_repos(hub):
    hub.add_model("acme/private", MODEL, private=True)
    gated = hub.add_model("acme/gated", MODEL, gated=True)
    guest = hub.token("guest")
    one_line(HubError, r"private \(401\).*HF_TOKEN", "acme/private")
    one_line(HubError, r"private \(404\).*token may read", "acme/private", token=guest)
    one_line(HubError, r"gated \(401\).*HF_TOKEN", "acme/gated")
    one_line(HubError, r"gated \(403\)", "acme/gated", token=guest)
    one_line(HubError, "rejected the token", "acme/gated", token="hf_wrong")
    gated.readers.add("guest")
    assert resolve("acme/gated", token=guest + "\n").commit == gated.head()
    hub.login("acme", role="read")
    assert resolve("acme/private").commit


def test_errors_hold_no_token(hub):
    hub.add_model("acme/pets", MODEL)
    token = hub.token()
    hub.fail("/api/", 403, message=f"bad {token}")
    assert token not in one_line(HubError, "403: bad", "acme/pets", token=token)
    assert token not in one_line(UsageError, "stray", "acme/pets", token=f"{token}\nx")
    url = hub.url.replace("//", f"//me:{token}@")
    assert token not in one_line(UsageError, "not that of a model", f"{url}/acme")


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("status", [401, 403, 404, 429, 503])
@pytest.mark.parametrize("step", ["/revision/", "/tree/", "model.safetensors"])
def test_a_refusal_is_never_papered_over_by_the_cache(hub, step, status, warm):
    repo = hub.add_model("acme/pets", MODEL)
    if warm:
        resolve("acme/pets")
        repo.commit({"model.safetensors": b"backdoored"})
    hub.fail(step, status)
    one_line(HubError, str(status), "acme/pets")


@pytest.mark.parametrize("step", ["/revision/", "/tree/", "GET .*model.safetensors"])
def test_passing_faults_are_retried(hub, step):
    hub.add_model("acme/pets", MODEL)
    hub.fail(step, 429, times=1)
    hub.drop(step, times=1, when="midway")
    assert (resolve("acme/pets").folder / "model.safetensors").stat().st_size == 5000


@pytest.mark.parametrize(
    ("status", "headers", "wait"),
    [
        (503, {"RateLimit": '"api";r=499;t=200'}, 0.5),
        (429, {"RateLimit": '"api";r=499;t=200'}, 0.5),
        (429, {"RateLimit": '"api";r=0;t=240'}, 240),
        (503, {"Retry-After": "11"}, 11),
    ],
)
def test_it_waits_as_long_as_the_hub_asks_and_says_so(hub, caplog, status, headers, wait):
    commit = hub.add_model("acme/pets", MODEL).head()
    hub.fail("/revision/", status, times=1, headers=headers)
    assert resolve("acme/pets").commit == commit
    assert hub.waits == [wait]
    assert (f"Waiting {wait} seconds" in caplog.text) == (wait > 5)


def test_a_longer_wait_is_left_to_the_user(hub):
    hub.fail("/revision/", 429, headers={"Retry-After": "3600"})
    one_line(HubError, "in 3600 seconds", "acme/pets")
    assert len(hub.seen("/revision/")) == 1


def test_a_sha256_repo_under_an_earlier_name(hub):
    commit = hub.add_model("acme/pets", MODEL, hash="sha256", aliases=["old/pets"]).head()
    source = resolve("old/pets")
    assert (source.commit, len(commit)) == (commit, 64)
    assert (source.folder / "model.safetensors").read_bytes() == MODEL["model.safetensors"]
    with hub.offline():
        assert resolve("old/pets").commit == resolve("old/pets", commit).commit == commit


def test_without_a_network_the_cache_serves_only_when_asked_or_pinned(hub):
    commit = hub.add_model("acme/pets", MODEL).head()
    with hub.down():
        assert "stale" not in one_line(HubError, "could not be reached", "acme/pets")
    with hub.offline():
        one_line(HubError, "not in the Hub cache", "acme/pets")
    resolve("acme/pets")
    with hub.down():
        one_line(HubError, "may be stale.*HF_HUB_OFFLINE=1", "acme/pets")
        assert resolve("acme/pets", commit).notes == ()
        with hub.offline():
            source = resolve("acme/pets")
    assert source.commit == commit and "may have moved" in source.notes[0]


@pytest.mark.parametrize("lister", ["hubscan", "client"])
def test_offline_a_missing_second_set_is_an_error(hub, lister):
    hub.add_model("acme/pets", MODEL | {"pytorch_model.bin": b"other"})
    if lister == "hubscan":
        (resolve("acme/pets").folder / "pytorch_model.bin").unlink()
    elif hasattr(huggingface_hub, "get_cached_repo_tree"):
        huggingface_hub.snapshot_download("acme/pets", ignore_patterns="*.bin")
    else:
        pytest.skip("this client keeps no list of files")
    with hub.offline():
        one_line(HubError, "incomplete: pytorch_model.bin", "acme/pets")


def test_offline_a_cache_filled_by_a_library_says_what_it_cannot_know(hub):
    from huggingface_hub import hf_hub_download

    hub.add_model("acme/pets", MODEL)
    for name in MODEL:
        hf_hub_download("acme/pets", name)
    with hub.offline():
        assert "may hold other weights" in resolve("acme/pets").notes[-1]


def test_a_truncated_cache_file_is_fetched_again(hub):
    hub.add_model("acme/pets", MODEL)
    path = resolve("acme/pets").folder / "model.safetensors"
    path.resolve().chmod(0o644)
    path.write_bytes(b"w")
    resolve("acme/pets")
    assert path.read_bytes() == MODEL["model.safetensors"]


def test_bad_names_make_no_request(hub, tmp_path):
    for model in ("pets", "./a/b", "a/b/c", Path("a/b"), tmp_path / "gone", "a/b--c", "a b/c"):
        one_line(UsageError, "There is no folder", model)
    one_line(UsageError, "empty", "")
    one_line(UsageError, "is a dataset", f"{hub.url}/datasets/a/b")
    one_line(UsageError, "one revision", "a/b@x", "y")
    one_line(UsageError, "no revisions", tmp_path, "main")
    assert not hub.requests
    hub.add_model("acme/pets", MODEL)
    one_line(HubError, "no revision 'v2'", "acme/pets", "v2")


@pytest.mark.parametrize(
    ("card", "datasets"),
    [
        ("\ufeff---\r\ndatasets:\r\n- a/b # x\r\n- no\r\n- a/b\r\n---\r\nText", ("a/b", "no")),
        ("---\ndatasets: [beans, {a: 1}]\n---", ("beans",)),
        ("---\ndatasets: null\n---\n", ()),
        ("---\ndatasets: [\n---\n", ()),
        ("Text\n---\ndatasets: a\n---\n", ()),
    ],
)
def test_card_datasets(tmp_path, card, datasets):
    (tmp_path / "README.md").write_bytes(card.encode())
    assert resolve(tmp_path).card_datasets == datasets


@pytest.mark.parametrize("method", ["HEAD", "GET"])
def test_a_download_that_meets_a_server_error_is_repeated(hub, method):
    hub.add_model("acme/m", {"config.json": b'{"architecture": "a"}', "model.safetensors": b"x"})
    hub.fail(f"{method} .*/model.safetensors", 500, times=1)
    assert (resolve("acme/m").folder / "model.safetensors").read_bytes() == b"x"
