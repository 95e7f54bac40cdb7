import random

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from hubscan.data import store
from hubscan.data.load import example_pixels, load_reference
from hubscan.errors import DataError, UsageError
from hubscan.models.preprocessing import Preprocessing
from tests.support.pictures import assert_clean, class_folders, colours, load, png, write

IMAGES = torch.rand(30, 3, 8, 8, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(30) // 10


class Stream(IterableDataset):
    def __iter__(self):
        return zip(IMAGES, LABELS, strict=True)


def rows_of(reference):
    same = (reference.pixels(slice(None))[:, None] == IMAGES).flatten(2).all(2)
    assert (same.sum(1) == 1).all()
    return same.int().argmax(1)


@pytest.mark.parametrize("spilled", [False, True])
@pytest.mark.parametrize(
    "data",
    [
        (IMAGES, LABELS),
        [IMAGES.double().numpy(), LABELS.tolist()],
        (IMAGES.clone().requires_grad_(), LABELS[:, None].float()),
        TensorDataset(IMAGES, LABELS),
        DataLoader(TensorDataset(IMAGES, LABELS), batch_size=7),
        [{"pixel_values": x, "labels": y} for x, y in zip(IMAGES, LABELS, strict=True)],
        Stream(),
    ],
)
def test_float_images_stay_exact_and_keep_their_labels(data, spilled, monkeypatch):
    if spilled:
        monkeypatch.setattr(store, "MEMORY_BYTES", 100)
    reference = load(data)
    assert isinstance(reference.store, store.FileStore) == spilled
    assert sorted(rows_of(reference).tolist()) == list(range(30))
    assert torch.equal(reference.labels, LABELS[rows_of(reference)])


def test_rows_batches_and_subsets_agree():
    reference = load((IMAGES, LABELS))
    everything = reference.pixels(range(30))
    assert torch.equal(torch.cat(list(reference.batches(7))), everything)
    part = reference.subset(reference.labels != 1).subset([3, 0])
    assert torch.equal(part.pixels(np.array([0, 1])), everything[reference.labels != 1][[3, 0]])
    assert (len(part), part.summary.images, part.summary.available) == (2, 2, 30)
    reference.pixels(slice(0, 5)).zero_()
    assert torch.equal(reference.pixels(slice(None)), everything)


def test_the_seed_decides_the_sample():
    first, again, other = (load((IMAGES, LABELS), max_images=9, seed=s) for s in (0, 0, -1))
    assert torch.equal(rows_of(first), rows_of(again))
    assert set(rows_of(first).tolist()) != set(rows_of(other).tolist())
    assert first.labels.bincount().tolist() == [3, 3, 3]


def test_labels_are_optional():
    assert load(IMAGES).labels is None
    assert load((IMAGES, LABELS), label_column="none").labels is None
    partly = load((IMAGES, LABELS - 1)).summary
    assert (partly.images, partly.labelled, partly.classes_covered) == (30, 20, 2)


def test_numbers_from_python_are_indices_whatever_the_classes_are_called():
    reference = load((IMAGES, LABELS), ("2", "0"))
    assert torch.equal(reference.labels, LABELS[rows_of(reference)])
    assert reference.summary.set_aside == 10


def test_images_are_brought_to_the_models_size_and_channels():
    grey = load_reference(torch.full((2, 1, 5, 5), 0.2), Preprocessing(3, (9, 7)), ("a", "b"))
    assert torch.equal(grey.pixels([0]), torch.full((1, 3, 9, 7), 51) / 255)
    rounded = (IMAGES[:1] * 255).byte()
    assert torch.equal(load(rounded.permute(0, 2, 3, 1).numpy()).pixels([0]), rounded / 255)


def test_an_image_folder_is_matched_by_name_and_survives_a_broken_file(tmp_path):
    from torchvision.datasets import ImageFolder

    dataset = ImageFolder(write(tmp_path, class_folders() | {"cat/9.png": png(1)[:50]}))
    reference = load(dataset)
    assert_clean(reference)
    assert reference.summary.skipped == 1
    assert load(Subset(dataset, [0, 6])).labels.sort().values.tolist() == [0, 2]
    assert sorted(colours(load(Subset(dataset, [0, 6])))) == [(0, 1), (2, 0)]


def test_random_transforms_repeat_and_leave_the_global_state_alone():
    class Noisy(TensorDataset):
        def __getitem__(self, row):
            return torch.rand(3, 8, 8) * random.random() * np.random.random(), 0

    before = torch.get_rng_state(), random.getstate(), np.random.get_state()[1:3]
    first, again = (load(Noisy(IMAGES)).pixels(slice(None)) for _ in range(2))
    assert torch.equal(first, again)
    assert torch.equal(before[0], torch.get_rng_state()) and before[1] == random.getstate()
    np.testing.assert_equal(before[2], np.random.get_state()[1:3])


def test_a_stream_that_breaks_is_not_taken_for_a_short_one():
    class Breaking(IterableDataset):
        def __iter__(self):
            yield IMAGES[0], 0
            raise OSError("gone")

    with pytest.raises(DataError, match="broke off"):
        load(Breaking())


def test_examples_keep_their_own_size():
    assert example_pixels((IMAGES, LABELS)).shape == (4, 3, 8, 8)
    assert example_pixels([Image.new("L", (5, 6))]).shape == (1, 1, 6, 5)


def test_a_model_without_a_size_needs_images_of_one_size():
    images = [Image.new("RGB", (side, side)) for side in (4, 5)]
    with pytest.raises(DataError, match=r"4 x 4 and 5 x 5 px. Pass input_size"):
        load_reference(images, Preprocessing(3, None), ("a", "b"))


def test_a_full_temporary_folder_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(store, "MEMORY_BYTES", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(DataError, match="TMPDIR"):
        load(IMAGES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((IMAGES - 0.5, LABELS), "without normalisation"),
        (IMAGES * 255, r"floats in \[0, 1\]"),
        (IMAGES * torch.nan, "No readable images.*NaN"),
        (IMAGES[0], "shape"),
        (torch.zeros(2, 5, 8, 8), "shape"),
        (IMAGES[:0], "no images"),
        ((IMAGES, LABELS[:5]), "30 images"),
        ((IMAGES, torch.eye(3)[LABELS]), "argmax"),
        ((IMAGES, LABELS + 7), "None of the data's classes"),
        ([1, 2, 3], "yields int"),
        (5, "Pass a Hub dataset id"),
    ],
)
def test_bad_input_is_named(data, message):
    with pytest.raises((DataError, UsageError), match=message):
        load(data)


def test_joined_image_folders_keep_their_own_class_names(tmp_path):
    from torchvision.datasets import ImageFolder

    files = class_folders()
    whole = ImageFolder(write(tmp_path / "whole", files))
    birds, others = (
        ImageFolder(
            write(tmp_path / str(side), {k: v for k, v in files.items() if ("bird" in k) == side})
        )
        for side in (True, False)
    )
    assert_clean(load(Subset(whole, range(2)) + Subset(whole, range(2, 6))))
    assert_clean(load(birds + others))
    assert_clean(load(Subset(others + birds, [5, 4, 3, 2, 1, 0])))


def test_a_list_of_pictures_goes_with_a_list_of_labels():
    pictures = [Image.new("RGB", (8, 8), (index, n, 0)) for index in range(3) for n in range(2)]
    assert_clean(load((pictures, [0, 0, 1, 1, 2, 2])))
    assert len(load(list(zip(pictures[:2], [0, 0], strict=True)))) == 2
