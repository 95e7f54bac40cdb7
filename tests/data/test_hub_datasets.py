import io
import socket
import tarfile
import zipfile
from contextlib import contextmanager

import pytest

from hubscan import progress
from hubscan.data.trees import repo
from hubscan.errors import DataError, HubError
from tests.support.pictures import assert_clean, class_folders, colours, load, parquet, png, table

SHARDS = {
    "data/train-00000-of-00001.parquet": parquet(table(first=5)),
    "data/test-00000-of-00001.parquet": parquet(),
}
MANY = tuple(f"class {index}" for index in range(20))
CARD = """---
configs:
- config_name: large
  data_files:
  - {split: test, path: "large/*"}
- config_name: small
  default: true
  data_files:
  - {split: train, path: "small/a.*"}
  - {split: validation, path: ["small/b.*"]}
---
"""


def webdataset(each=2, first=0):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for index in range(3):
            for number in range(first, first + each):
                for suffix, content in {"cls": b"%d" % index, "png": png(index, number)}.items():
                    member = tarfile.TarInfo(f"{index}_{number}.{suffix}")
                    member.size = len(content)
                    archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for path, content in files.items():
            archive.writestr(path, content)
    return buffer.getvalue()


def test_only_one_split_is_downloaded_and_only_once(hub):
    pets = hub.add_dataset("acme/pets", SHARDS | {"banner.png": png(9)})
    for name in ("acme/pets", "hf://datasets/acme/pets", f"{hub.url}/datasets/acme/pets"):
        reference = load(name)
        assert_clean(reference)
        summary = reference.summary
        assert (summary.origin, summary.split, summary.commit) == ("acme/pets", "test", pets.head())
    assert hub.downloads == ["data/test-00000-of-00001.parquet"]
    assert not hub.writes


def test_nothing_but_the_endpoint_is_contacted(hub, monkeypatch):
    hosts, resolve = set(), socket.getaddrinfo

    def recording(host, port, *arguments, **options):
        hosts.add(f"http://{host}:{port}")
        assert hosts == {hub.url}
        return resolve(host, port, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", recording)
    hub.add_dataset("acme/pets", SHARDS)
    assert_clean(load("acme/pets"))
    assert hosts == {hub.url}


def test_a_lone_training_split_is_known_as_one(hub):
    hub.add_dataset("acme/pets", {"data/train-00000-of-00001.parquet": parquet()})
    assert load("acme/pets").is_training


@pytest.mark.parametrize("pattern", ["{}/{}/0000.parquet", "{}/{}-00000-of-00001.parquet"])
def test_configurations_in_folders_are_not_pooled(hub, pattern):
    firsts = {("blurred", "test"): 20, ("default", "test"): 0, ("default", "train"): 5}
    files = {pattern.format(*key): parquet(table(first=first)) for key, first in firsts.items()}
    hub.add_dataset("acme/pets", files)
    reference = load("acme/pets")
    assert_clean(reference)
    assert (reference.summary.split, reference.training_split) == ("default/test", "default/train")
    assert_clean(load("acme/pets", split="default/train"), first=5)
    assert_clean(load("acme/pets", split="blurred/test"), first=20)


def test_the_card_defines_configurations_and_splits(hub):
    firsts = {"large/x.parquet": 9, "small/a.parquet": 5, "small/b.parquet": 0}
    files = {path: parquet(table(first=first)) for path, first in firsts.items()}
    hub.add_dataset("acme/pets", files | {"README.md": CARD})
    reference = load("acme/pets")
    assert_clean(reference)
    assert sorted(hub.downloads) == ["README.md", "small/b.parquet"]
    assert_clean(load("acme/pets", split=reference.summary.split))
    assert_clean(load("acme/pets", split="train"), first=5)
    assert_clean(load("acme/pets", split="large/test"), first=9)


def test_of_loose_images_only_the_sample_is_downloaded(hub):
    classes = ("cat", "dog", "bullet_train")
    files = class_folders(classes, 4, "test/") | class_folders(classes, 1, "train/")
    hub.add_dataset("acme/pets", files)
    reference = load("acme/pets", classes, max_images=6)
    assert sorted(reference.labels.tolist()) == [0, 0, 1, 1, 2, 2]
    assert reference.labels.tolist() == [index for index, _ in colours(reference)]
    assert len(hub.downloads) == 6 and all(path.startswith("test/") for path in hub.downloads)


def test_a_metadata_table_works_from_the_hub_and_from_its_cache_folder(hub):
    from huggingface_hub import snapshot_download

    files = {"a.png": png(1), "metadata.csv": "file_name,label\na.png,cat"}
    hub.add_dataset("acme/pets", files)
    assert load("acme/pets").labels.tolist() == [1]
    assert load(snapshot_download("acme/pets", repo_type="dataset")).labels.tolist() == [1]


@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.parametrize(
    "files",
    [
        {"pets-validation-0000.tar": webdataset(), "pets-train-0000.tar": webdataset(first=5)},
        {"test.zip": zipped(class_folders(prefix="test/")), "train.zip": zipped(class_folders())},
    ],
    ids=["webdataset", "zip"],
)
def test_archives(hub, files, costly, monkeypatch):
    if costly:
        monkeypatch.setattr(repo, "DOWNLOAD_BYTES", 0)
    hub.add_dataset("acme/pets", files)
    assert_clean(load("acme/pets"))
    assert set(hub.downloads) == {next(iter(files))}


def test_a_large_sorted_split_is_sampled_in_parts(hub, monkeypatch):
    monkeypatch.setattr(repo, "DOWNLOAD_BYTES", 0)
    rows = table(MANY, each=8)
    padded = [cell | {"bytes": cell["bytes"] + bytes(50_000)} for cell in rows["img"].to_pylist()]
    rows = rows.set_column(0, "img", [padded])
    content = parquet(rows, row_group_size=4, compression=None, write_statistics=False)
    hub.add_dataset("acme/big", {"test.parquet": content})
    reference = load("acme/big", MANY, max_images=20)
    assert sorted(reference.labels.tolist()) == list(range(20))
    assert reference.labels.tolist() == [index for index, _ in colours(reference)]
    spans = [
        r.headers["Range"].removeprefix("bytes=").split("-") for r in hub.seen("GET .*resolve")
    ]
    assert sum(int(end) - int(start) for start, end in spans) < 0.6 * len(content)
    hub.clear_cache()
    hub.fail("GET .*/resolve/", 403)
    with pytest.raises(HubError, match="403"):
        load("acme/big", MANY)


@pytest.mark.parametrize("hash", ["sha1", "sha256"])
@pytest.mark.parametrize(
    "files",
    [SHARDS, {"test.zip": zipped(class_folders())}, {"test.tar": webdataset()}],
    ids=["parquet", "zip", "tar"],
)
def test_parts_of_a_large_split_are_fetched_once_also_by_an_old_id(hub, files, hash, monkeypatch):
    monkeypatch.setattr(repo, "DOWNLOAD_BYTES", 0)
    pets = hub.add_dataset("ILSVRC/pets-1k", files, aliases=["pets-1k"], hash=hash, gated=True)
    hub.login("ILSVRC")
    hub.fail("GET .*/resolve/", 503, times=1)
    monkeypatch.setattr("time.sleep", lambda _: None)
    assert load("pets-1k").summary.commit == pets.head()
    assert all("Range" in request.headers for request in hub.seen("GET .*/resolve/"))
    hub.requests.clear()
    assert_clean(load("hf://datasets/pets-1k"))
    with hub.offline():
        assert_clean(load("pets-1k"))
    assert not hub.downloads


def test_of_a_large_mixed_split_little_more_than_the_sample_is_fetched(hub, monkeypatch):
    rows = table(each=40).take([40 * (row % 3) + row // 3 for row in range(120)])
    padded = [cell | {"bytes": cell["bytes"] + bytes(50_000)} for cell in rows["img"].to_pylist()]
    rows = rows.set_column(0, "img", [padded])
    content = parquet(rows, row_group_size=6, compression=None, write_statistics=False)
    monkeypatch.setattr(repo, "DOWNLOAD_BYTES", 2 * len(content))
    hub.add_dataset("acme/big", {"test.parquet": content})
    assert load("acme/big", max_images=24).labels.bincount().tolist() == [8, 8, 8]
    spans = [r.headers["Range"][6:].split("-") for r in hub.seen("GET .*resolve")]
    assert sum(int(end) - int(start) for start, end in spans) < 0.25 * len(content)


def test_a_download_shows_each_byte_once(hub):
    shown = {}

    @contextmanager
    def display(description, total):
        counts = []
        yield counts.append
        shown[description] = sum(counts), total

    hub.add_dataset("acme/pets", SHARDS)
    with progress.shown_on(display):
        load("acme/pets")
    size = len(SHARDS[name := "data/test-00000-of-00001.parquet"])
    assert (shown[f"Downloading {name}"], shown["Reading images"]) == ((size, size), (6, 6))


def test_revisions_and_the_offline_cache(hub):
    pets = hub.add_dataset("acme/pets", SHARDS)
    old = pets.head()
    assert_clean(load("acme/pets"))
    pets.commit({"data/test-00000-of-00001.parquet": parquet(table(first=7))})
    assert_clean(load("acme/pets"), first=7)
    assert_clean(load(f"acme/pets@{old}"))
    hub.requests.clear()
    with hub.offline():
        assert_clean(load("acme/pets"), first=7)
        with pytest.raises(HubError, match="HF_HUB_OFFLINE"):
            load("acme/pets", split="train")
        with pytest.raises(HubError, match="HF_HUB_OFFLINE"):
            load("acme/other")
    assert not hub.requests


@pytest.mark.parametrize(("kind", "message"), [("private", "or is private"), ("gated", "is gated")])
def test_closed_datasets_need_a_token(hub, kind, message):
    hub.add_dataset("acme/pets", SHARDS, **{kind: True})
    with pytest.raises(HubError, match=message):
        load("acme/pets")
    assert_clean(load("acme/pets", token=hub.token("acme")))


@pytest.mark.parametrize("status", [401, 403, 404, 429, 500])
def test_a_refusal_is_never_answered_from_the_cache(hub, status):
    hub.add_dataset("acme/pets", SHARDS)
    load("acme/pets")
    hub.fail("GET /api/datasets", status)
    with pytest.raises(HubError, match=str(status)):
        load("acme/pets")


def test_a_failed_download_is_an_error_not_a_skipped_image(hub):
    hub.add_dataset("acme/pets", class_folders())
    hub.fail("/resolve/.*cat/1.png", 429)
    with pytest.raises(HubError, match="429"):
        load("acme/pets")


def test_a_failed_download_does_not_change_the_split(hub):
    hub.add_dataset(
        "acme/pets",
        {
            "val.parquet": parquet(),
            "test.parquet": parquet(table(each=40), compression=None, use_dictionary=False),
        },
    )
    hub.fail("/resolve/.*test.parquet", 403)
    with pytest.raises(HubError, match="403"):
        load("acme/pets")


def test_a_dataset_in_memory_may_name_files_on_the_hub(hub):
    import datasets

    hub.add_dataset("acme/pets", class_folders() | {"all.zip": zipped(class_folders())})
    home = "hf://datasets/acme/pets"
    cells = [f"{home}/cat/0.png", f"zip://dog/1.png::{home}/all.zip", f"{home}/gone.png"]
    reference = load(
        datasets.Dataset.from_dict({"file": cells}), image_column="file", label_column="none"
    )
    assert (sorted(colours(reference)), reference.summary.skipped) == ([(0, 1), (1, 0)], 1)


def test_scripts_are_not_run(hub):
    hub.add_dataset("acme/pets", {"pets.py": "raise SystemExit"})
    with pytest.raises(DataError, match="runs no scripts"):
        load("acme/pets")
    assert not hub.downloads


@pytest.mark.parametrize("name", ["", "./photos", "a/b/c", "data/test.parquet", "hf://models/a/b"])
def test_what_is_no_dataset_id_makes_no_request(hub, name):
    with pytest.raises(DataError, match="Give a Hub dataset id"):
        load(name)
    assert not hub.requests
