"""Parquet files, `save_to_disk` folders and the objects of the `datasets` library."""

import datasets
import pyarrow as pa
import pytest
import torch

from hubscan.data.load import load_reference
from hubscan.errors import DataError
from hubscan.models.preprocessing import Preprocessing
from tests.support.pictures import PETS, assert_clean, colours, load, parquet, png, table, write

MANY = tuple(f"class {index}" for index in range(50))


def dataset(*arguments, **options):
    return datasets.Dataset(table(*arguments, **options))


def with_labels(**columns):
    rows = dataset().remove_columns("label")
    for name, (names, values) in columns.items():
        rows = rows.add_column(name, values)
        rows = rows.cast_column(name, datasets.ClassLabel(names=names)) if names else rows
    return rows


def test_every_container_gives_the_same_images(tmp_path):
    rows = dataset(each=40)
    rows.to_parquet(tmp_path / "one.parquet", batch_size=7)
    rows.save_to_disk(str(tmp_path / "saved"), num_shards=3)
    write(tmp_path, {f"parts/{i}.parquet": parquet(table(each=40)[60 * i :][:60]) for i in (0, 1)})
    expected = load(rows, max_images=20)
    for name in ("one.parquet", "saved", "parts"):
        assert colours(load(tmp_path / name, max_images=20)) == colours(expected)
        assert_clean(load(tmp_path / name), each=40)


def test_a_dict_of_splits_prefers_held_out_images(tmp_path):
    both = datasets.DatasetDict(train=dataset(first=5), holdout=dataset())
    both.save_to_disk(str(tmp_path))
    for data in (both, tmp_path):
        assert_clean(load(data))
        assert load(data).summary.split == "holdout"
        assert_clean(load(data, split="train"), first=5)


def test_views_are_followed_and_training_transforms_are_not():
    view = dataset(each=4).filter(lambda _, row: row % 4 < 2, with_indices=True).shuffle(seed=1)
    assert_clean(load(view.with_transform(lambda _: 1 / 0)))


@pytest.mark.parametrize("form", ["file", "stream"])
def test_a_sorted_split_is_sampled_across_its_classes(form, tmp_path):
    data = write(tmp_path, {"a.parquet": parquet(table(MANY, each=20))}) / "a.parquet"
    if form == "stream":
        data = dataset(MANY, each=20).to_iterable_dataset()
    reference = load(data, MANY, max_images=100)
    assert reference.labels.bincount().tolist() == [2] * 50
    assert reference.labels.tolist() == [index for index, _ in colours(reference)]
    assert len({number for _, number in colours(reference)}) > 15
    few = load(data, MANY[:3], max_images=45)
    assert (few.labels.bincount().tolist(), few.summary.set_aside) == ([15] * 3, 940)


def test_a_damaged_image_does_not_end_a_stream():
    broken = table()[:1].set_column(0, "img", pa.array([{"bytes": b"junk", "path": "x"}]))
    rows = datasets.Dataset(pa.concat_tables([table()[:1], broken, table()[1:]]))
    reference = load(rows.to_iterable_dataset())
    assert_clean(reference)
    assert reference.summary.skipped == 1


def test_withheld_labels_are_no_class():
    assert load(with_labels(label=(PETS, [-1] * 6))).labels is None
    assert load(with_labels(label=(PETS, [None, -1, 1, 1, 2, 2]))).summary.labelled == 4


@pytest.mark.parametrize("values", [[0, 0, 1, 1, 2, 2], [name for name in PETS for _ in "ab"]])
def test_plain_labels(values):
    assert_clean(load(with_labels(labels=(None, values))))


def test_the_label_column_that_fits_the_model_is_chosen():
    coarse, fine = (["tame", "wild"], [0, 0, 0, 0, 1, 1]), (PETS, [0, 0, 1, 1, 2, 2])
    rows = with_labels(coarse_label=coarse, fine_label=fine)
    for classes in (PETS, ("0", "1", "2")):
        assert_clean(load(rows, classes))
    assert load(rows, ("wild", "tame")).labels.bincount().tolist() == [2, 4]
    rivals = with_labels(first=fine, second=(PETS, [2] * 6))
    with pytest.raises(DataError, match=r"\(first, second\). Choose one with --label-column"):
        load(rivals)
    assert_clean(load(rivals, label_column="first"))


def test_several_image_columns_need_a_choice(tmp_path):
    files = pa.table({"photo": [png(1)], "mask": [png(2)]})
    write(tmp_path, {"a.parquet": parquet(files)})
    with pytest.raises(DataError, match="--image-column"):
        load(tmp_path)
    assert colours(load(tmp_path, image_column="mask")) == [(2, 0)]
    with pytest.raises(DataError, match=r"no column x. Choose among: photo, mask"):
        load(tmp_path, image_column="x")


def test_arrays_in_cells():
    pixels = torch.rand(2, 3, 8, 8)
    reference = load(datasets.Dataset.from_dict({"x": pixels.tolist(), "label": [0, 1]}))
    assert torch.equal(reference.pixels(slice(None)), pixels[reference.labels])


def test_paths_in_a_parquet_file_stay_in_its_folder(tmp_path):
    def naming(path):
        return parquet(pa.table({"image": [{"bytes": None, "path": path}]}))

    files = {"a.parquet": naming("in.png"), "b.parquet": naming("../out.png"), "in.png": png(1)}
    write(tmp_path / "d", files | {"../out.png": png(2)})
    assert colours(load(tmp_path / "d" / "a.parquet")) == [(1, 0)]
    with pytest.raises(DataError, match="outside its folder"):
        load(tmp_path / "d" / "b.parquet")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.parquet": parquet()[:-9]}, "a.parquet cannot be read"),
        ({"a.parquet": b""}, "a.parquet cannot be read"),
        ({"a.arrow": b"junk"}, "a.arrow cannot be read"),
        ({"a.parquet": "version https://git-lfs.github.com/spec/v1"}, "git lfs pull"),
        ({"a.parquet": parquet(table()[:0])}, "no images"),
        ({"a.parquet": parquet(pa.table({"text": ["a"]}))}, r"columns \(text\) holds images"),
        ({"a.parquet": parquet(), "b.parquet": parquet(table(MANY))}, "differ in columns or"),
    ],
)
def test_unusable_files_are_named(files, message, tmp_path):
    with pytest.raises(DataError, match=message):
        load(write(tmp_path, files))


@pytest.mark.shared
def test_real_sorted_images_cover_every_class(shared):
    classes = tuple(map(str, range(200)))
    file = shared / "data" / "tiny-imagenet.parquet"
    reference = load_reference(file, Preprocessing(3, (64, 64)), classes, max_images=400)
    assert reference.labels.bincount().tolist() == [2] * 200
