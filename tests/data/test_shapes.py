"""Datasets as people publish them. The wanted images are numbered from 0, all others from 100."""

import json
import re
import shlex
import shutil

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image

from hubscan.errors import DataError
from tests.support.pictures import PETS, assert_clean, colours, encoded, load, parquet, png, write

EACH = 17  # three classes of these are just enough for a verdict
NUMBERS = ("0", "1", "2")


def rows(classes=PETS, first=0, each=EACH):
    return [
        {"c": index, "name": name, "n": first + number, "id": 1000 * index + first + number}
        for index, name in enumerate(classes)
        for number in range(each)
    ]


def images(pattern, *arguments, **options):
    return {pattern.format(**row): png(row["c"], row["n"]) for row in rows(*arguments, **options)}


def others(pattern, classes=PETS, **options):
    return images(pattern, classes, first=100, **options)


def lines(header, pattern, **options):
    return header + "".join(pattern.format(**row) + "\n" for row in rows(**options))


def one_hot(header, pattern):
    flags = ("1,0,0", "0,1,0", "0,0,1")
    return header + "".join(f"{pattern.format(**row)},{flags[row['c']]}\n" for row in rows())


def coco():
    return json.dumps(
        {
            "info": {"year": 2021},
            "images": [{"id": f"i{r['id']}", "file_name": f"{r['id']}.png"} for r in rows()],
            "categories": [{"id": 3 * c + 2, "name": name} for c, name in enumerate(PETS)],
            "annotations": [
                {"image_id": f"i{r['id']}", "category_id": 3 * r["c"] + 2} for r in rows()
            ],
        }
    )


def answering(pixels):
    """A model that is always right."""
    return (pixels[:, 0, 0, 0] * 255).round().long()


def following(message, data, classes=PETS, **options):
    """Does what a message suggests."""
    flag, value = re.search(r"--(split|label-column) ('[^']*'|[^ ]*[^ .])", message).groups()
    return load(data, classes, **options | {flag.replace("-", "_"): shlex.split(value)[0]})


TRAINS = ("dog", "cat", "train")
SPLITS = {
    "class called train": (others("train/{name}/{n}.png", TRAINS), "test/{name}/{n}.png", "test"),
    "unlike names": (others("train/{name}/{n}.png"), "test_set/{name}/{n}.png", "test_set"),
    "joined words": (others("TrainData/{name}/{n}.png"), "testset/{name}/{n}.png", "testset"),
    "inside classes": (others("{name}/train/{n}.png"), "{name}/val/{n}.png", "val"),
    "at two depths": (others("a/train/{name}/{n}.png"), "b/c/Holdout/{name}/{n}.png", "Holdout"),
    "inside training": (others("train/train/{name}/{n}.png"), "train/val/{name}/{n}.png", "val"),
    "beside the classes": (others("{name}/{n}.png"), "test/{name}/{n}.png", "test"),
    "in file names": (others("{name}/train_{n}.png"), "{name}/test_{n}.png", "test"),
    "tiny validation": (others("val/{name}/{n}.png", each=3), "test/{name}/{n}.png", "test"),
    "tiny test": (others("test/{name}/{n}.png", each=1), "train/{name}/{n}.png", "train"),
    "unlabelled test": (others("test/unknown/{id}.png"), "train/{name}/{n}.png", "train"),
    "of any name": (others("train/{name}/{n}.png"), "unseen/{name}/{n}.png", "unseen"),
    "unlike words": (others("Final_Training/a/{name}/{n}.png"), "x-test/{name}/{n}.png", "x-test"),
    "joined to the class": (others("train_{name}s/{n}.png"), "test_{name}s/{n}.png", "test"),
    "one class held out": (others("val/dog/{id}.png"), "test/{name}/{n}.png", "test"),
    "with trainval": (others("train_val/{name}/{n}.png"), "test/{name}/{n}.png", "test"),
}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("shape", SPLITS)
def test_splits_are_never_merged(shape, named, tmp_path):
    rest, pattern, split = SPLITS[shape]
    classes = TRAINS if shape == "class called train" else PETS
    write(tmp_path, rest | images(pattern, classes))
    reference = load(tmp_path, classes if named else NUMBERS, predict=answering)
    assert sorted(colours(reference)) == [(row["c"], row["n"]) for row in rows()]
    assert reference.summary.split == split and reference.summary.split_reason
    assert reference.is_training == (split == "train")
    assert len(load(tmp_path, classes, split=split, label_column="none")) == 3 * EACH
    if named:
        assert_clean(reference, each=EACH)


def test_splits_hold_classes_of_their_own_names(tmp_path):
    classes = ("dog", "test", "train")
    write(
        tmp_path, others("train/{name}/{n}.png", classes) | images("test/{name}/{n}.png", classes)
    )
    assert_clean(load(tmp_path, classes), each=EACH)


def test_one_icon_for_each_class_is_no_split_to_prefer(tmp_path):
    classes = tuple(f"sign {number}" for number in range(60))
    icons = others("Meta/{name}/0.png", classes, each=1)
    write(tmp_path, icons | images("Train/{name}/{n}.png", classes, each=2))
    assert_clean(load(tmp_path, classes), 60, 2)


@pytest.mark.parametrize("packed", [False, True])
def test_a_split_that_was_passed_over_is_named_with_its_flag(packed, tmp_path):
    def shard(**options):
        cells = [{"image": png(r["c"], r["n"]), "label": r["name"]} for r in rows(**options)]
        return parquet(pa.Table.from_pylist(cells), compression=None)

    files = others("val/{name}/{n}.png", each=3) | images("test/{name}/{n}.png")
    shards = {"val.parquet": shard(first=100, each=3), "test.parquet": shard()}
    summary = load(write(tmp_path, shards if packed else files)).summary
    assert (summary.split, summary.split_reason) == ("test", "val has only 9 image(s)")
    assert_clean(following(summary.notes[0], tmp_path), each=3, first=100)


def test_folders_that_may_be_splits_are_named_with_the_flag(tmp_path):
    write(tmp_path, images("día 1/{name}/{n}.png") | others("día 2/{name}/{n}.png"))
    (note,) = load(tmp_path).summary.notes
    assert "read together" in note
    assert_clean(following(note, tmp_path), each=EACH)
    within = images("test/a/{name}/{n}.png") | others("test/b/{name}/{n}.png")
    assert load(write(tmp_path / "within", within)).summary.notes == ()


TABLES = {
    "beside its folder": images("train_images/{id}.png")
    | others("test_images/{id}.png")
    | {
        "train.csv": lines("image_id,label\n", "{id}.png,{c}"),
        "sample_submission.csv": lines("image_id,label\n", "{id}.png,1", first=100),
    },
    "same names in two splits": images("train/{id}.png")
    | {path.replace("train", "test"): png(9) for path in images("train/{id}.png")}
    | {"trainLabels.csv": lines(",id,label\n", "{n},{id},{name}")},
    "ids without suffix": images("train_images/x{id}.png")
    | others("test_images/x{id}.png")
    | {
        "train.csv": lines("id_code,diagnosis\n", "x{id},{c}"),
        "test.csv": lines("id_code\n", "x{id}", first=100),
    },
    "zeros dropped": images("all/{id:06}.png") | {"a.csv": lines("nr;kind\n", "{id};{name}")},
    "one-hot": images("valid/{id}.png")
    | others("train/{id}.png")
    | {"valid/_classes.csv": one_hot("filename, dog, cat, bird\n", "{id}.png")},
    "one-hot from a spreadsheet": images("{id}.png")
    | {"a.csv": one_hot("id,dog,cat,bird\n", "{id}").replace(",1", ",1.0E+00") + "Total,17,17,17"},
    "one-hot by number": images("{id}.png") | {"a.csv": one_hot("key,0,1,2\n", "{id}")},
    "label by its values": images("part_{c}{c}/A{id}.png")
    | {"study.csv": lines("lesion_id,image_id,dx,age\n", "L{n},A{id},{name},{n}")},
    "one for each split": images("Test/{id}.png")
    | others("Train/{c}/{n}.png")
    | others("Meta/{c}.png", each=1)
    | {
        "Meta.csv": lines("Path,ClassId\n", "Meta/{c}.png,{c}", each=1),
        "Test.csv": lines("Width,ClassId,Path\n", "{n},{c},Test/{id}.png"),
    },
    "tabs and no header": images("val/images/val_{id}.png")
    | others("train/{name}/images/{id}.png")
    | {"val/val_annotations.txt": lines("", "val_{id}.png\t{name}\t0\t{n}\t7\t7")},
    "spaces, in a folder of lists": images("images/my {id}.png")
    | others("images/my {id}.png")
    | {
        "meta/val.txt": lines("", "my {id}.png {c}"),
        "meta/train.txt": lines("", "my {id}.png {c}", first=100),
    },
    "names without their folders": images("val/batch{n}/v{id}.png")
    | {"val.txt": lines("", "v{id}.png {c}")},
    "from the root": images("val_256/P{id}.png") | {"val.txt": lines("# a b\n", "/P{id}.png {c}")},
    "the name in the middle": images("test/x{id}.png")
    | {"test_split.txt": lines("", "{n} x{id}.png {name} source")},
    "lists without labels": images("images/{name}/{n}.png")
    | others("images/{name}/{n}.png")
    | {
        "meta/classes.txt": "bird\ncat\ndog\n",
        "meta/test.txt": lines("", "{name}/{n}"),
        "meta/train.txt": lines("", "{name}/{n}", first=100),
    },
    "splits joined by id": images("images/00{c}.{name}/{n}.png")
    | others("images/00{c}.{name}/{n}.png")
    | {
        "images.txt": lines("", "9{id} 00{c}.{name}/{n}.png")
        + lines("", "9{id} 00{c}.{name}/{n}.png", first=100),
        "train_test_split.txt": lines("", "9{id} 0") + lines("", "9{id} 1", first=100),
    },
    "labels with boxes": images("ILSVRC/Data/val/v_{id}.png")
    | others("ILSVRC/Data/test/t_{id}.png")
    | {
        "LOC_val_solution.csv": lines("ImageId,PredictionString\n", "v_{id},{name} {n} 1 5 5 "),
        "ILSVRC/ImageSets/val.txt": lines("", "v_{id} {id}"),
    },
    "a flag for the split": images("train/{id}.png")
    | others("train/{id}.png")
    | {
        "labels.csv": lines("fname,labels,is_valid\n", "{id}.png,{name},True")
        + lines("", "{id}.png,{name},False", first=100)
    },
    "paths of another machine": images("pets/{id}.png")
    | {"export.csv": lines("image,choice\n", "C:\\Users\\me\\pets\\{id}.png,{name}")},
    "uploads of an annotation tool": images("images/{id:08x}-p{n}.png")
    | {"export.csv": lines("choice,id,image\n", "{name},{n},/data/upload/1/{id:08x}-p{n}.png")},
    "the originals of uploads": images("{id}.png")
    | {"export.csv": lines("choice,image\n", "{name},/data/upload/1/{id:08x}-{id}.png")},
    "signed addresses": images("all/my {id}.png")
    | {"export.csv": lines("url,tag\n", "s3://bucket/a/my%20{id}.png?key=a/b,{name}")},
    "beside a list of images that are elsewhere": images("train/{name}/{id}.png")
    | {"b.csv": lines("path,label\n", "/srv/test/{id}.png,{name}").replace("dog", "cat")},
    "coco": images("val/{id}.png") | {"annotations/val.json": coco()},
    "a title and no header": images("{id}.png")
    | {"a.csv": lines("sep=;\nPets;\n\n", "{id}.png;{name}")},
    "json": images("{id}.png")
    | {"dataset.json": json.dumps({"labels": [[f"{r['id']}.png", r["c"]] for r in rows()]})},
    "beside a list of classes": images("{name}/{id}.png") | {"test.txt": "0 cat\n1 bird\n2 dog\n"},
    "beside a short list": images("{name}/{id}.png")
    | {"wrong.csv": "file,label\n1.png,cat\n1001.png,bird\n2001.png,dog"},
}


@pytest.mark.parametrize("shape", TABLES)
def test_tables_are_found_and_understood(shape, tmp_path):
    reference = load(write(tmp_path, TABLES[shape]), predict=answering)
    assert_clean(reference, each=EACH)
    assert all("split" in note for note in reference.summary.notes)
    assert len(load(tmp_path, (), label_column="none")) == 3 * EACH


@pytest.mark.parametrize(
    ("shape", "table", "options"),
    [
        ("beside its folder", "train.csv", {}),
        ("ids without suffix", "train.csv", {"image_column": "id_code"}),
        ("ids without suffix", "", {"label_column": "diagnosis"}),
        ("label by its values", "study.csv", {"label_column": "dx"}),
        ("one for each split", "Test.csv", {}),
        ("tabs and no header", "val/val_annotations.txt", {"label_column": "2"}),
    ],
)
def test_a_table_and_its_columns_can_be_named(shape, table, options, tmp_path):
    reference = load(write(tmp_path, TABLES[shape]) / table, **options)
    assert_clean(reference, each=EACH)
    assert (table or "train.csv").split("/")[-1] in reference.summary.label_source
    assert reference.is_training == ("beside" in shape or "ids" in shape)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_is_read_like_its_folder(kind, tmp_path):
    folder = write(tmp_path / "all", TABLES["lists without labels"])
    assert_clean(load(shutil.make_archive(tmp_path / "food", kind, folder)), each=EACH)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
@pytest.mark.parametrize("table", ["val.csv", "metadata.csv"])
def test_a_table_beside_an_archive_counts(kind, table, tmp_path):
    folder = write(tmp_path / "all", images("{id}.png") | others("{id}.png"))
    write(tmp_path / "data", {table: lines("file_name,label\n", "{id}.png,{name}")})
    shutil.make_archive(tmp_path / "data" / "images", kind, folder)
    assert_clean(load(tmp_path / "data"), each=EACH)


def test_a_list_apart_from_its_images_points_to_the_folder_above(tmp_path):
    write(tmp_path, TABLES["lists without labels"])
    with pytest.raises(DataError, match="Give the folder that holds both"):
        load(tmp_path / "meta" / "test.txt")
    assert_clean(load(tmp_path), each=EACH)


def test_a_parquet_column_is_found_by_its_values():
    import datasets

    cells = [{"image": png(r["c"], r["n"]), "age": r["n"], "dx": r["name"]} for r in rows()]
    assert_clean(load(datasets.Dataset.from_list(cells)), each=EACH)


@pytest.mark.parametrize(
    "pattern", ["{name}.{n}.png", "{name}{n}.png", "IMG{id}-{name}.png", "{c}_{n}.png"]
)
def test_labels_in_file_names(pattern, tmp_path):
    write(tmp_path, images(f"train/{pattern}") | others("test1/{id}.png"))
    reference = load(tmp_path, predict=answering)
    assert_clean(reference, each=EACH)
    assert "files' names" in reference.summary.label_source


def test_a_guess_that_the_model_does_not_share_is_dropped(tmp_path):
    write(tmp_path, {f"{'abc'[r['n'] % 3]}_{r['id']}.png": png(r["c"]) for r in rows()})
    reference = load(tmp_path, predict=answering)
    assert reference.labels is None
    forced = following(reference.summary.notes[0], tmp_path, predict=answering)
    assert forced.labels.bincount().tolist() == [18, 18, 15]


def test_a_table_that_repeats_the_folders_hides_no_image(tmp_path):
    table = lines("file,label\n", "{id}.png,{name}", each=EACH - 2)
    assert_clean(load(write(tmp_path, images("{name}/{id}.png") | {"old.csv": table})), each=EACH)


def test_a_table_and_folders_that_disagree_are_both_named(tmp_path):
    table = lines("file,label\n", "{id}.png,{name}").replace("\n0.png,dog", "\n0.png,cat")
    reference = load(write(tmp_path, images("{name}/{id}.png") | {"fixed.csv": table}))
    assert reference.labels.bincount().tolist() == [EACH - 1, EACH + 1, EACH]
    assert_clean(following(reference.summary.notes[0], tmp_path), each=EACH)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"a.csv": lines("file,label\n", "{id}.png,{name}") + "0.png,dog,big"}, "Line 53 of a.csv"),
        (
            {"a.csv": "id,dx\n0.png,dog\n1.png,狗\n2.png,cat".encode("gbk")},
            "Line 3 of a.csv is not in UTF-8",
        ),
        ({"a.json": '{"0.png": "dog",}'}, "a.json is no valid JSON"),
    ],
)
def test_a_broken_table_is_never_passed_over_in_silence(table, cause, tmp_path):
    with pytest.raises(DataError, match=cause) as error:
        load(write(tmp_path / "flat", images("{id}.png") | table))
    assert len(following(str(error.value), tmp_path / "flat")) == 3 * EACH
    beside = load(write(tmp_path / "folders", images("{name}/{id}.png") | table))
    assert cause in beside.summary.notes[0]


@pytest.mark.parametrize(
    "labels",
    [
        {"labels.xlsx": b"PK"},
        {"imagelabels.mat": b"MATLAB"},
        {"tasks.json": json.dumps([{"data": {"image": "0.png"}, "annotations": []}])},
        {"other.csv": "file,label\ngone.png,cat"},
        dict.fromkeys((f"{row['id']}.txt" for row in rows()), "cat"),
    ],
)
def test_labels_that_are_not_understood_are_named(labels, tmp_path):
    reference = load(write(tmp_path, images("{id}.png") | labels | {"README.txt": "Pets"}))
    assert reference.labels is None
    assert f"No labels could be read from {min(labels)}" in reference.summary.notes[0]


def test_a_table_over_the_limit_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("hubscan.data.readers.table.MAX_BYTES", 99)
    with pytest.raises(DataError, match=r"a\.csv is over the limit"):
        load(write(tmp_path, TABLES["zeros dropped"]))


@pytest.mark.parametrize(
    ("names", "order", "other"),
    [
        (sorted(map(str, range(1, 12))), "alphabetical", "numeric"),
        (sorted(map(str, range(12))), "alphabetical", "numeric"),
        ([f"class{number}" for number in range(12)], "numeric", "alphabetical"),
        (["ant", "Bee", "cod", "Dog"], "numeric", "alphabetical"),
    ],
)
def test_the_model_tells_how_its_classes_were_sorted(names, order, other, tmp_path):
    classes = tuple(map(str, range(len(names))))
    write(tmp_path, images("{name}/{n}.png", names, each=4))
    reference = load(tmp_path, classes, predict=answering)
    assert_clean(reference, len(names), 4)
    assert f"{order} order" in reference.summary.label_source
    forced = following(reference.summary.notes[-1], tmp_path, classes, predict=answering)
    assert f"{other} order" in forced.summary.label_source
    assert forced.labels.tolist() != [index for index, _ in colours(forced)]
    assert_clean(load(tmp_path, classes, label_column=f"folders:{order}"), len(names), 4)


def photo(row):
    pixels = np.random.default_rng(row["id"]).integers(40, 200, (8, 8, 3), dtype=np.uint8)
    pixels[0, 0] = row["c"], row["n"], 0
    return encoded(Image.fromarray(pixels))


def photos(pattern, classes=PETS):
    return {pattern.format(**row): photo(row) for row in rows(classes)}


@pytest.mark.parametrize("classes", [PETS, NUMBERS])
@pytest.mark.parametrize(
    ("picture", "mask"),
    [
        ("{c}/images/{n}.png", "{c}/masks/{n}.png"),
        ("{c}/scan ({n}).png", "{c}/scan ({n})_mask.png"),
        ("images/{c}/{id}.png", "segmentations/{c}/{id}.png"),
        ("{c}/img_{n}.png", "{c}/gt_{n}.png"),
        ("{c}/photo/{id}.png", "{c}/outline/{id}.png"),
        ("{c}/{id}.png", "{c}/{id}_lesion.png"),
    ],
)
def test_masks_are_left_out(picture, mask, classes, tmp_path):
    masks = {mask.format(**row): encoded(Image.new("L", (8, 8), row["c"])) for row in rows()}
    reference = load(write(tmp_path, photos(picture) | masks), classes)
    assert_clean(reference, each=EACH)
    assert reference.summary.notes == (f"51 mask(s), such as {min(masks)}, were left out.",)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("names", [("face", "mask"), ("with_mask", "without_mask")])
def test_photographs_of_masks_are_not_masks(names, named, tmp_path):
    write(tmp_path, photos("{name}/{n}.png", names))
    assert_clean(load(tmp_path, names if named else NUMBERS[:2]), 2, EACH)


def test_a_dataset_inside_itself_counts_once(tmp_path):
    once = images("test/{name}/{n}.png") | others("train/{name}/{n}.png")
    reference = load(write(tmp_path, once | {f"xray/{path}": once[path] for path in once}))
    assert_clean(reference, each=EACH)
    assert "xray/ repeats" in reference.summary.notes[0]
