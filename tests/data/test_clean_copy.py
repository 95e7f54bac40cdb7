"""A copy without some rows reads as the original did, here and in other libraries."""

import io
import json
import shutil
import tarfile
from pathlib import Path

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from torchvision.datasets import ImageFolder

from hubscan.data.clean_copy import check_destination, write_clean_copy
from hubscan.data.load import open_source
from hubscan.data.writers import files
from hubscan.errors import DataError, UsageError
from tests.data.test_shapes import TABLES, images, lines, others
from tests.data.test_source import everything
from tests.support.pictures import PETS, SMALL, class_folders, parquet, png, table, write

DROPPED = (1, 4)
CARD = """---
license: mit
dataset_info:
  splits:
  - {name: train, num_bytes: 900, num_examples: 6}
  - {name: test, num_bytes: 900, num_examples: 6}
  download_size: 1800
---
# Pets
"""


def contents(folder):
    found = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in found}


def examples(data, classes=PETS, **options):
    records, painted = everything(data, classes, **options)
    return [(record.label, painted.get(record.row)) for record in records]


def copied(data, folder, classes=PETS, rows=DROPPED, **options):
    """Checks that the copy has the other rows, in order, and lists no image that is gone."""
    with open_source(data, SMALL, classes, **options) as source:
        copy = write_clean_copy(source, rows, folder)
    options = {"split": source.split} | options
    before = examples(data, classes, **options)
    kept = [example for row, example in enumerate(before) if row not in rows]
    assert examples(copy.data, classes, **options) == kept
    return copy


def loaded(folder):
    found = datasets.load_dataset(str(folder), cache_dir=str(folder.parent / "cache"))
    return found, {name: len(split) for name, split in found.items()}


def test_class_folders_keep_their_other_files(tmp_path):
    original = class_folders(prefix="train/") | class_folders(prefix="test/") | {"LICENSE": b"MIT"}
    copy = copied(write(tmp_path / "pets", original), tmp_path / "new" / "clean")
    assert contents(tmp_path / "pets") == original
    del original["train/bird/1.png"], original["train/dog/0.png"]
    assert (contents(copy.data), copy.notes) == (original, ())
    assert loaded(copy.data)[1] == {"train": 4, "test": 6}
    assert ImageFolder(copy.data / "train").targets == [0, 1, 1, 2]


@pytest.mark.parametrize("shape", TABLES)
def test_tables_lose_only_the_lines_of_the_suspects(shape, tmp_path):
    original = contents(write(tmp_path / "pets", TABLES[shape]))
    copy = contents(copied(tmp_path / "pets", tmp_path / "clean").data)
    assert len(original.keys() - copy.keys()) == len(DROPPED)
    changed = [path for path in copy if copy[path] != original[path] and ".json" not in path]
    for path in changed:
        old, new = original[path].splitlines(), copy[path].splitlines()
        assert set(new) < set(old) and len(old) - len(new) <= len(DROPPED)
    if shape == "splits joined by id":
        assert sorted(changed) == ["images.txt", "train_test_split.txt"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_keeps_its_bytes(encoding, tmp_path):
    rows = [f'{path};{path[:-6]};"café\r\n{at:03}"\r\n' for at, path in enumerate(class_folders())]
    head = "Pets\r\nfile_name;label;note\r\n"
    write(
        tmp_path / "pets",
        class_folders() | {"metadata.csv": (head + "".join(rows)).encode(encoding)},
    )
    copy = copied(tmp_path / "pets", tmp_path / "clean")
    kept = "".join(rows[at] for at in (0, 2, 3, 5))
    assert (copy.data / "metadata.csv").read_bytes() == (head + kept).encode(encoding)


RECORDS = [{"file_name": path, "label": path[:-6], "box": [1, 2]} for path in class_folders()]


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("metadata.jsonl", lambda rows: "".join(json.dumps(row) + "\n" for row in rows)),
        ("metadata.parquet", lambda rows: parquet(pa.Table.from_pylist(rows))),
        ("a.json", json.dumps),
        ("a.json", lambda rows: json.dumps({row["file_name"]: row["label"] for row in rows})),
        (
            "a.json",
            lambda rows: json.dumps(
                {c: [r["file_name"] for r in rows if r["label"] == c] for c in PETS}
            ),
        ),
    ],
)
def test_records_keep_their_other_fields(name, shape, tmp_path):
    write(tmp_path / "pets", class_folders() | {name: shape(RECORDS)})
    copy = copied(tmp_path / "pets", tmp_path / "clean")
    kept = write(tmp_path, {name: shape([RECORDS[at] for at in (0, 2, 3, 5)])})
    read = pq.read_table if name.endswith("parquet") else Path.read_bytes
    assert read(copy.data / name) == read(kept / name)


def test_a_table_that_was_given_brings_its_images_and_the_tables_beside_it(tmp_path):
    write(tmp_path / "project", TABLES["ids without suffix"] | {"runs/plot.png": png(9)})
    copy = copied(tmp_path / "project" / "train.csv", tmp_path / "clean")
    assert copy.data == tmp_path / "clean" / "train.csv"
    left = contents(tmp_path / "project").keys() - contents(tmp_path / "clean").keys()
    assert left == {"runs/plot.png", "train_images/x1.png", "train_images/x4.png"}


@pytest.mark.parametrize("kind", ["zip", "gztar", "tar"])
def test_an_archive_stays_an_archive(kind, tmp_path):
    folder = write(tmp_path / "all", TABLES["lists without labels"])
    copy = copied(shutil.make_archive(tmp_path / "food", kind, folder), tmp_path / "clean")
    assert examples(copy.data, split="test") == examples(folder, split="test")
    assert copy.notes == ()


def test_the_table_of_another_archive_is_left_alone(tmp_path):
    listing = lines("file,label\n", "{id}.png,{name}")
    write(tmp_path / "pets", {"train.csv": listing, "test.csv": listing})
    for split in ("train", "test"):
        shutil.make_archive(
            tmp_path / "pets" / split, "zip", write(tmp_path / "all", images("{id}.png"))
        )
    original, copy = (
        contents(tmp_path / "pets"),
        contents(copied(tmp_path / "pets", tmp_path / "clean").data),
    )
    assert {path for path in original if copy[path] != original[path]} == {"train.csv", "train.zip"}


def test_a_dataset_inside_itself_loses_both_copies_and_an_unread_one_is_named(tmp_path):
    once = images("train/{name}/{n}.png") | others("test/{name}/{n}.png")
    twice = once | {f"xray/{path}": once[path] for path in once} | {"labels.xlsx": b"PK"}
    copy = copied(write(tmp_path / "pets", twice), tmp_path / "clean")
    assert examples(copy.data / "xray") == examples(copy.data)
    assert copy.notes[0].startswith("labels.xlsx went into the copy unread")


def test_webdataset_examples_go_with_all_their_members(tmp_path):
    (tmp_path / "pets").mkdir()
    for index in range(3):
        with tarfile.open(tmp_path / "pets" / f"train-{index}.tar", "w") as shard:
            for n in range(2):
                for suffix, content in {
                    "png": png(index, n),
                    "cls": b"%d" % index,
                    "a.txt": b"a",
                }.items():
                    member = tarfile.TarInfo(f"{n}.{suffix}")
                    member.size = len(content)
                    shard.addfile(member, io.BytesIO(content))
    copy = copied(tmp_path / "pets", tmp_path / "clean")
    with tarfile.open(copy.data / "train-0.tar") as shard:
        assert shard.getnames() == ["0.png", "0.cls", "0.a.txt"]
    assert loaded(copy.data)[1] == {"train": 4}


def test_a_hub_dataset_loads_in_spite_of_the_sizes_in_its_card(hub, tmp_path):
    rows = table().append_column("note", pa.array(list("abcdef")))
    shards = {
        "data/train-00000-of-00002.parquet": parquet(rows[:1]),
        "data/train-00001-of-00002.parquet": parquet(rows[1:], row_group_size=2),
        "data/test-00000-of-00001.parquet": parquet(rows),
    }
    hub.add_dataset("acme/pets", shards | {"README.md": CARD.encode()})
    copy = copied("acme/pets", tmp_path / "clean", rows=(0, 4))
    found, sizes = loaded(copy.data)
    assert (sizes, list(found["train"]["note"])) == ({"train": 4, "test": 6}, list("bcdf"))
    assert found["train"].features["label"].names == list(PETS[::-1])
    card = (copy.data / "README.md").read_text()
    assert "license: mit" in card and card.endswith("---\n# Pets\n") and copy.notes == ()


def test_a_parquet_file_comes_alone_but_for_the_images_that_it_names(tmp_path):
    paths = pa.Table.from_pylist(RECORDS)
    write(tmp_path, class_folders() | {"a.parquet": parquet(), "b.parquet": parquet(paths)})
    copied(tmp_path / "b.parquet", tmp_path / "b", image_column="file_name")
    copied(tmp_path / "a.parquet", tmp_path / "a")
    assert (list(contents(tmp_path / "a")), len(contents(tmp_path / "b"))) == (["a.parquet"], 5)


def test_saved_data_leaves_its_cached_results_behind(tmp_path):
    both = datasets.DatasetDict(train=datasets.Dataset(table()), test=datasets.Dataset(table()))
    both.save_to_disk(str(tmp_path / "pets"))

    def mapped(folder):
        return datasets.load_from_disk(str(folder)).map(lambda _: {"seen": True}).num_rows

    assert mapped(tmp_path / "pets") == {"train": 6, "test": 6}
    assert mapped(copied(tmp_path / "pets", tmp_path / "clean").data) == {"train": 4, "test": 6}


def test_a_dataset_in_memory_keeps_its_splits_and_columns_and_needs_no_original(tmp_path):
    write(tmp_path / "pets", class_folders(prefix="train/") | class_folders(prefix="test/"))
    both = loaded(tmp_path / "pets")[0].map(lambda _, at: {"at": at}, with_indices=True)
    copy = copied(both.with_transform(lambda _: {}), tmp_path / "clean")
    shutil.rmtree(tmp_path / "pets")
    found, sizes = loaded(copy.data)
    assert (sizes, list(found["train"]["at"])) == ({"train": 4, "test": 6}, [0, 2, 3, 5])
    assert found["train"][0]["image"].size == (8, 8)


@pytest.mark.parametrize("form", ["tensors", "stream", "folder", "subset"])
def test_other_objects_are_written_with_their_labels(form, tmp_path):
    folder = ImageFolder(write(tmp_path / "pets", class_folders()))
    data = {
        "tensors": (torch.arange(6).view(6, 1, 1, 1).expand(6, 3, 8, 8) / 255, [0, 0, 1, 1, 2, 2]),
        "stream": datasets.Dataset(table()).to_iterable_dataset(),
        "folder": torch.utils.data.DataLoader(folder),
        "subset": torch.utils.data.Subset(folder, [5, 4, 3, 2, 1, 0]),
    }[form]
    found, sizes = loaded(copied(data, tmp_path / "clean").data)
    labels = [2, 1, 1, 0] if form in ("stream", "subset") else [0, 1, 1, 2]
    assert (sizes, list(found["train"]["label"])) == ({"train": 4}, labels)


def test_a_class_that_lost_every_image_is_named(tmp_path):
    copy = copied(write(tmp_path / "pets", class_folders()), tmp_path / "clean", rows=(2, 3))
    assert "no image of cat" in copy.notes[0]


@pytest.mark.parametrize(
    ("data", "folder", "message"),
    [
        ("pets", "pets/clean", "holds the data"),
        ("pets", "link/clean", "holds the data"),
        ("pets/a.csv", "pets/clean", "holds the data"),
        ("pets", "used", "is in use"),
        ("pets", "used/file", "is in use"),
        ("pets", "used/file/clean", "cannot be made"),
    ],
)
def test_nothing_is_written_over_or_into_the_data(data, folder, message, tmp_path):
    write(tmp_path, {"pets/a.csv": "", "used/file": ""})
    (tmp_path / "link").symlink_to("pets")
    with pytest.raises(UsageError, match=message):
        check_destination(tmp_path / data, tmp_path / folder)


@pytest.mark.parametrize("mishap", ["full disk", "interrupt", "another writer"])
def test_no_half_copy_is_left(mishap, tmp_path, monkeypatch):
    def failing(*_):
        if mishap != "another writer":
            raise OSError(28, "No space left") if mishap == "full disk" else KeyboardInterrupt
        write(tmp_path, {"clean/theirs": "kept"})

    original = contents(write(tmp_path, class_folders(prefix="pets/")))
    monkeypatch.setattr(files.shutil, "copyfileobj", failing)
    with pytest.raises(KeyboardInterrupt if mishap == "interrupt" else DataError):
        copied(tmp_path / "pets", tmp_path / "clean")
    assert contents(tmp_path) == original | (
        {"clean/theirs": b"kept"} if "writer" in mishap else {}
    )
