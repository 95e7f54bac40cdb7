"""Reading every image of a source."""

import io
import tarfile

import datasets
import pytest
import torch
from torchvision.datasets import ImageFolder

from hubscan.data import source as sources
from hubscan.data.load import open_source
from hubscan.data.trees import repo
from hubscan.errors import DataError
from tests.support.pictures import (
    PETS,
    SMALL,
    class_folders,
    colours,
    load,
    parquet,
    png,
    table,
    write,
)


def everything(data, classes=PETS, rows=None, **options):
    """The records in order, and each readable row's class and number as painted."""
    records, painted = [], {}
    with open_source(data, SMALL, classes, **options) as source:
        for batch in source.batches(4, rows):
            records += sorted(batch.records + batch.unreadable, key=lambda record: record.row)
            for record, image in zip(batch.records, batch.pixels, strict=True):
                painted[record.row] = tuple((image[:2, 0, 0] * 255).round().long().tolist())
        assert rows or [record.row for record in records] == list(range(len(source)))
    return records, painted


def test_unreadable_and_foreign_images_keep_their_rows(tmp_path):
    odd = {"train/cat/00.png": b"junk", "train/fish/0.png": png(9)}
    write(tmp_path, class_folders(each=1, prefix="train/") | class_folders(prefix="val/") | odd)
    records, painted = everything(tmp_path)
    assert [(r.path, r.label, r.label_text, bool(r.error)) for r in records] == [
        ("train/bird/0.png", 2, "bird", False),
        ("train/cat/0.png", 1, "cat", False),
        ("train/cat/00.png", 1, "cat", True),
        ("train/dog/0.png", 0, "dog", False),
        ("train/fish/0.png", None, "fish", False),
    ]
    assert painted == {0: (2, 0), 1: (1, 0), 3: (0, 0), 4: (9, 0)}
    assert everything(tmp_path, rows=[4, 1])[1] == {1: (1, 0), 4: (9, 0)}
    assert everything(tmp_path, rows=[2])[1] == {}
    assert len(everything(tmp_path, split="val")[0]) == 6


@pytest.mark.parametrize("form", ["parquet", "dataset", "stream", "csv", "tar", "tensors", "hub"])
def test_rows_count_as_the_source_does_and_a_sample_knows_its_own(form, tmp_path, request):
    order = [(index, number) for index in range(3) for number in range(5)]
    files = {f"{PETS[index]}/{number}.png": png(index, number) for index, number in order}
    rows = table(each=5)
    if form == "parquet":
        data = write(tmp_path, {"a.parquet": parquet(rows, row_group_size=4)})
    elif form == "hub":
        request.getfixturevalue("monkeypatch").setattr(repo, "DOWNLOAD_BYTES", 0)
        shards = {"train.parquet": parquet(rows, row_group_size=1), "test.parquet": parquet()}
        data = request.getfixturevalue("hub").add_dataset("acme/pets", shards).id
    elif form == "csv":
        listing = "file_name,label\n" + "".join(f"{path},{path[:-6]}\n" for path in files)
        data = write(tmp_path, files | {"metadata.csv": listing})
    elif form == "tar":
        with tarfile.open(data := tmp_path / "pets.tgz", "w:gz") as archive:
            for path, content in files.items():
                member = tarfile.TarInfo(path)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
    elif form == "tensors":
        pixels = torch.tensor([[*pair, 0] for pair in order])[..., None, None] / 255
        data = pixels.expand(-1, -1, 8, 8), [index for index, _ in order]
    else:
        data = datasets.Dataset(rows)
        data = data.to_iterable_dataset() if form == "stream" else data
    records, painted = everything(data)
    assert list(painted.values()) == order
    assert [record.label for record in records] == [index for index, _ in order]
    with open_source(data, SMALL) as own:
        names = [own.classes[label] for label in own.labels]
    assert names == [str(index) if form == "tensors" else PETS[index] for index, _ in order]
    if form != "tensors":
        assert (records[5].label_text, records[5].path[-4:]) == ("cat", ".png")
    sample = load(data, max_images=6, split="train" if form == "hub" else None).subset([4, 0, 2])
    assert [order[row] for row in sample.source_rows] == colours(sample)
    assert sample.paths == [records[row].path for row in sample.source_rows]


VEHICLES = ("bus", "car", "train")
OWN = {
    "a class called train": ("{name}/{n}.png", {}),
    "train beside test": ("train/{name}/{n}.png", class_folders(VEHICLES, prefix="test/")),
    "classes beside test": ("{name}/{n}.png", class_folders(VEHICLES, prefix="test/")),
    "a folder of images in each": ("{name}/images/{n}.png", {}),
    "splits in the classes": ("{name}/training/{n}.png", {"bus/val/0.png": png(9)}),
    "file names": ("{name}_{n}.png", {}),
    "a column of any name": (
        "{c}{n}.png",
        {
            "a.csv": "id,dx\n"
            + "".join(f"{c}{n}.png,{VEHICLES[c]}\n" for c in range(3) for n in range(6))
        },
    ),
}


@pytest.mark.parametrize("shape", OWN)
def test_without_a_model_the_classes_come_from_the_data(shape, tmp_path):
    pattern, rest = OWN[shape]
    for c, name in enumerate(VEHICLES):
        write(tmp_path, {pattern.format(c=c, name=name, n=n): png(c, n) for n in range(6)})
    records, painted = everything(write(tmp_path, rest), ())
    assert sorted(painted.values()) == [(c, n) for c in range(3) for n in range(6)]
    assert [(r.label, r.label_text) for r in records] == [
        (c, VEHICLES[c]) for c, _ in painted.values()
    ]


def test_without_a_model_numbers_count_up_and_no_labels_give_no_classes():
    with open_source((torch.rand(12, 3, 8, 8), list(range(12))), SMALL) as source:
        assert source.labels.tolist() == list(map(int, source.classes)) == list(range(12))
    with open_source(torch.rand(2, 3, 8, 8), SMALL) as source:
        assert (source.classes, source.labels.tolist()) == ((), [-1, -1])


def test_without_a_model_two_levels_of_folders_need_a_choice(tmp_path):
    write(tmp_path, class_folders(each=5, prefix="day/") | class_folders(each=5, prefix="night/"))
    with pytest.raises(DataError, match=r"\(folders, subfolders\). Choose one"):
        everything(tmp_path, ())
    records, _ = everything(tmp_path, (), label_column="subfolders")
    assert {record.label_text for record in records} == set(PETS)


def test_a_torch_folder_gives_its_files_without_the_training_transform(tmp_path):
    folder = ImageFolder(write(tmp_path, class_folders()), transform=lambda _: -torch.ones(3, 8, 8))
    records, painted = everything(folder)
    assert painted[3] == (1, 1)
    assert (records[2].path, records[2].label) == (str(tmp_path / "cat" / "0.png"), 1)


def test_images_are_read_only_a_little_ahead():
    read = []

    class Counting(torch.utils.data.Dataset):
        targets = [0, 1] * 500

        def __len__(self):
            return 1000

        def __getitem__(self, row):
            read.append(row)
            return torch.zeros(3, 8, 8), row % 2

    with open_source(Counting(), SMALL, PETS) as source:
        read.clear()
        next(source.batches(4))
    assert 4 <= len(read) <= (sources.gather.THREADS + 2) * sources.gather.CHUNK
