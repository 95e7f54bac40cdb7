import io
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest
import torch

from hubscan.errors import DataError
from tests.support.pictures import assert_clean, class_folders, load, parquet, png, write

CLEAN = class_folders()


def renamed(change):
    return {change(path): content for path, content in CLEAN.items()}


@pytest.mark.parametrize(
    "files",
    [
        renamed(lambda path: path.replace("1.png", "img_val_1.png")),
        renamed(lambda path: path.replace(".png", ".PnG")),
        renamed(lambda path: path.removesuffix(".png")),
        renamed(lambda path: path.replace("/", "/images/")),
        renamed(lambda path: path.replace("cat/1", "cat/more/1")),
        renamed(lambda path: f"download/photos/{path}"),
        renamed(lambda path: f"{'wild' if 'bird' in path else 'tame'}/{path}"),
        renamed(lambda path: path.replace("cat", "Cat ")),
        CLEAN
        | dict.fromkeys(["cat/._0.png", ".ipynb_checkpoints/0.png", "__MACOSX/a.png"], png(9)),
        CLEAN | dict.fromkeys([".DS_Store", "dog/Thumbs.db", "LICENSE", "README.md"], b"text"),
        CLEAN | {"cat/cut.png": png(1)[:50], "dog/empty.jpg": b""},
        CLEAN | {"fish/0.png": png(9)},
    ],
)
def test_untidy_folders_give_what_a_clean_one_does(files, tmp_path):
    clean, untidy = load(write(tmp_path / "a", CLEAN)), load(write(tmp_path / "b", files))
    assert_clean(untidy)
    assert torch.equal(clean.pixels(slice(None)), untidy.pixels(slice(None)))


@pytest.mark.parametrize(
    "classes",
    [
        ("cat", "dog", "bullet_train"),
        ("train", "test tube", "__background__"),
        ("train", "test", "val"),
        ("1", "10", "2"),
    ],
)
def test_class_names_are_not_taken_for_splits(classes, tmp_path):
    reference = load(write(tmp_path, class_folders(classes)), classes)
    assert_clean(reference)
    assert reference.summary.split is None


def test_missing_classes_do_not_renumber_the_others(tmp_path):
    only = {path: content for path, content in CLEAN.items() if "bird" in path}
    assert load(write(tmp_path, only)).labels.tolist() == [2, 2]


@pytest.mark.parametrize("names", [("train", "val"), ("seg_train", "seg_test"), ("Train", "Test")])
def test_held_out_images_are_preferred(names, tmp_path):
    write(tmp_path, class_folders(each=3, prefix=f"{names[0]}/"))
    write(tmp_path, class_folders(prefix=f"{names[1]}/"))
    reference = load(tmp_path)
    assert_clean(reference)
    assert (reference.summary.split, reference.summary.notes) == (names[1], ())
    training = load(tmp_path, split="train")
    assert_clean(training, each=3)
    assert training.is_training and not reference.is_training
    with pytest.raises(DataError, match=f"no split extra.*{names[1]}"):
        load(tmp_path, split="extra")


def test_a_lone_training_split_is_known_as_one(tmp_path):
    write(tmp_path, class_folders(prefix="train/"))
    assert load(tmp_path).is_training
    assert load(tmp_path / "train").is_training


def test_flat_split_folders_give_no_labels(tmp_path):
    write(tmp_path, {"train/a.png": png(0), "train/b.png": png(0), "test/c.png": png(0)})
    reference = load(tmp_path, ("0", "1"))
    assert (len(reference), reference.labels, reference.summary.split) == (1, None, "test")


def test_the_summary_counts_what_was_left_out(tmp_path):
    extra = {"cat/cut.png": png(1)[:50], "fish/0.png": png(9), "loose.png": png(9)}
    summary = load(str(write(tmp_path, CLEAN | extra))).summary
    assert (summary.origin, summary.available, summary.images) == (str(tmp_path), 9, 7)
    assert (summary.labelled, summary.skipped, summary.set_aside) == (6, 1, 1)
    assert "cat/cut.png (damaged or truncated)" in summary.notes[-1]


def test_links_are_followed_but_not_in_circles(tmp_path):
    root = write(tmp_path / "data", CLEAN)
    (root / "cat").rename(tmp_path / "elsewhere")
    (root / "cat").symlink_to(tmp_path / "elsewhere")
    (root / "dog" / "up").symlink_to(tmp_path)
    (root / "dog" / "gone.png").symlink_to("nowhere")
    (root / "dog" / "self.png").symlink_to("self.png")
    os.mkfifo(root / "dog" / "pipe.png")
    reference = load(root)
    assert_clean(reference)
    assert reference.summary.skipped == 3


def test_archives_are_read_in_place(tmp_path):
    with zipfile.ZipFile(tmp_path / "pets.zip", "w") as archive:
        for path, content in (CLEAN | {"../out.png": png(9)}).items():
            archive.writestr(path, content)
    with tarfile.open(tmp_path / "pets.tar.gz", "w:gz") as archive:
        for path, content in CLEAN.items():
            member = tarfile.TarInfo(f"./{path}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    assert_clean(load(tmp_path / "pets.zip"))
    assert_clean(load(tmp_path / "pets.tar.gz"))
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("files", "name", "message"),
    [
        ({"notes.txt": "x"}, "", "There are no images"),
        ({"a.png": b"", "b.png": b"x"}, "", "No readable images.*all 2.*a.png"),
        ({"a.png": "version https://git-lfs.github.com"}, "", "git lfs pull"),
        ({"pets.py": "raise SystemExit"}, "", "runs no scripts"),
        ({"a.png": png(0)}, "a.png", "single file"),
        ({"a.zip": b"PK"}, "a.zip", "a.zip cannot be read"),
        ({}, "absent", "no folder or file"),
    ],
)
def test_unusable_folders_are_named(files, name, message, tmp_path):
    with pytest.raises(DataError, match=message):
        load(write(tmp_path, files) / name)


def test_local_data_imports_neither_datasets_nor_a_solver(tmp_path):
    write(tmp_path, class_folders(prefix="folder/") | {"a.parquet": parquet()})
    code = (
        "import sys, hubscan.detect.latent.shifts; from hubscan.data.load import example_pixels;"
        "[example_pixels(path) for path in sys.argv[1:]];"
        "print({'datasets', 'cvxpy', 'timm'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, tmp_path / "folder", tmp_path / "a.parquet"]
    assert subprocess.check_output(command, text=True).strip() == "set()"


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_an_archive_has_the_splits_of_its_folders(tmp_path, kind):
    train = class_folders(each=5, prefix="pets/train/")
    write(tmp_path / "all", train | class_folders(prefix="pets/val/"))
    archive = shutil.make_archive(tmp_path / "pets", kind, tmp_path / "all")
    assert_clean(default := load(archive))
    assert_clean(asked := load(archive, split="train"), each=5)
    assert (default.summary.split, default.summary.notes) == ("val", ())
    assert asked.is_training
    with pytest.raises(DataError, match="Choose among: train, val"):
        load(archive, split="test")


def test_an_only_configuration_is_called_default(tmp_path):
    write(tmp_path, class_folders(each=5, prefix="train/") | class_folders(prefix="val/"))
    assert_clean(load(tmp_path, split="default/train"), each=5)
