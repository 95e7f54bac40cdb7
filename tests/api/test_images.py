"""Which images a scan tries triggers on, and which it takes for the training set."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from hubscan.api.images import SEEN, open_images
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.errors import DataError, HubError
from tests.support.pictures import PETS, colours, parquet, png, table, write
from tests.support.tiny_models import timm_model

EACH = 17


def split(prefix, first):
    return {
        f"{prefix}/{name}/{n}.png": png(c, first + n)
        for c, name in enumerate(PETS)
        for n in range(EACH)
    }


@pytest.fixture(scope="module")
def subject():
    return open_model(timm_model(num_classes=3), make_job(labels=PETS))


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, split("both/train", 100) | split("both/val", 0) | split("plain", 50))


def first_number(images):
    return images and min(number for _, number in colours(images)) // 50 * 50


@pytest.mark.parametrize(
    ("options", "reference", "training"),
    [
        ({"data": "both"}, 0, 100),
        ({"data": "both", "split": "val"}, 0, 100),
        ({"data": "both", "split": "train"}, 100, 100),
        ({"data": "both", "method": "latent"}, 0, None),
        ({"data": "both/train"}, 100, 100),
        ({"data": "plain"}, 50, None),
        ({"train_data": "both"}, 0, 100),
        ({"train_data": "plain"}, 50, 50),
        ({"data": "plain", "train_data": "./plain/"}, 50, 50),
        ({"data": "plain", "train_data": "both"}, 50, 100),
        ({"data": "both", "train_data": "plain", "split": "val"}, 0, 50),
    ],
)
def test_the_training_set_is_found(options, reference, training, subject, folders):
    job = make_job(**options, max_images=30)
    first = open_images(subject, job)
    for images in (first, first.redrawn(subject, make_job(**options, max_images=30, seed=1))):
        assert tuple(map(first_number, (images.reference, images.training))) == (
            reference,
            training,
        )
        assert (
            (images.training is images.reference)
            == (SEEN in images.notes)
            == (reference == training)
        )
        assert images.unseen == (training not in (None, reference))
        assert training is None or images.training.labels.bincount().tolist() == [10] * 3


def test_a_training_set_that_was_given_must_load_and_another_is_named(subject, tmp_path):
    write(tmp_path, split("val", 0) | {"train/cat/0.png": b"junk"})
    images = open_images(subject, make_job(tmp_path))
    assert images.training is None and "not searched for poison" in images.notes[0]
    with pytest.raises(DataError, match="No readable images"):
        open_images(subject, make_job(tmp_path / "val", train_data=tmp_path / "train"))


def test_both_splits_of_a_hub_dataset_stay_at_one_commit(hub, subject):
    shards = {"train.parquet": table(each=EACH, first=100), "test.parquet": table(each=EACH)}
    pets = hub.add_dataset("acme/pets", {path: parquet(rows) for path, rows in shards.items()})
    images = open_images(subject, job := make_job("acme/pets"))
    pets.commit({"train.parquet": parquet(table(each=EACH, first=200))})
    assert (
        first_number(images.training) == first_number(images.redrawn(subject, job).training) == 100
    )


def test_the_dataset_of_a_card_may_be_absent_but_its_transfer_must_not_fail(
    hub, subject, monkeypatch
):
    monkeypatch.setattr("time.sleep", lambda _: None)
    carded = replace(subject, source=SimpleNamespace(card_datasets=("acme/pets",)))
    absent = open_images(carded, make_job())
    assert absent.reference is None and "acme/pets cannot be used" in absent.notes[1]
    with hub.offline():
        assert open_images(carded, make_job()).reference is None
    hub.add_dataset("acme/pets", {"test.parquet": parquet()})
    hub.drop("GET .*/resolve/")
    with pytest.raises(HubError, match="acme/pets"):
        open_images(carded, make_job())
