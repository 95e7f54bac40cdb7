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


@pytest.mark.parametrize(
    "name",
    ["imagefolder", "image_folder", "ImageFolder", "webdataset", "parquet", "custom_dataset"],
)
def test_loaders_and_placeholders_do_not_crowd_out_datasets(name):
    datasets = ("beans", "acme/imagefolder", "imagenet-1k")
    assert hub_datasets((name, "my own photos", *datasets)) == datasets
