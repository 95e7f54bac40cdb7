"""`hubscan check org/model`, where the card names no dataset that can be used."""

import json
import shlex

import pytest

from hubscan.api.images import hub_datasets
from tests.support.cli import CLEAN, IMAGES, run


def test_the_output_leads_to_a_command_that_works(hub):
    card = b"---\ndatasets:\n- imagefolder\n---\n"
    hub.add_model("acme/model", CLEAN).commit({"README.md": card})
    result = run("check", "acme/model", "--method", "latent", "--max-images", 200)
    said = " ".join(result.stdout.split())
    assert result.exit_code == 3 and "the card names no usable dataset" in said
    assert not [request for request in hub.requests if "datasets" in request.path]
    command = result.stdout.splitlines()[-1].strip()
    assert command == "hubscan check acme/model --data IMAGES --method latent --max-images 200"
    words = [IMAGES if word == "IMAGES" else word for word in shlex.split(command)[1:]]
    assert json.loads(run(*words, "--format", "json").stdout)["data"]["images"] == 200


def test_a_cards_dataset_that_the_token_may_not_read_is_no_error(hub):
    hub.add_model("acme/model", CLEAN).commit({"README.md": b"---\ndatasets:\n- acme/own\n---\n"})
    hub.fail("/api/datasets/", 403)
    result = run("check", "acme/model", "--method", "latent")
    assert result.exit_code == 3 and "acme/own cannot be used" in " ".join(result.stdout.split())


@pytest.mark.parametrize(
    "name",
    ["imagefolder", "image_folder", "ImageFolder", "webdataset", "parquet", "custom_dataset"],
)
def test_loaders_and_placeholders_do_not_crowd_out_datasets(name):
    datasets = ("beans", "acme/imagefolder", "imagenet-1k")
    assert hub_datasets((name, "my own photos", *datasets)) == datasets
