from dataclasses import astuple

import huggingface_hub
import pytest

from hubscan.hub.urls import parse_url

READ = {
    "hf://acme/pets": ("model", "acme/pets", None, ""),
    "hf://models/acme/pets@v%2F1/a b/c@2.bin": ("model", "acme/pets", "v/1", "a b/c@2.bin"),
    "hf://acme/pets/a@b%20": ("model", "acme/pets", None, "a@b%20"),
    "hf://datasets/acme/pets@refs/convert/parquet/a": (
        "dataset",
        "acme/pets",
        "refs/convert/parquet",
        "a",
    ),
    "huggingface.co/acme/pets/": ("model", "acme/pets", None, ""),
    "https://hf.co/spaces/acme/pets": ("space", "acme/pets", None, ""),
    "https://HuggingFace.co/acme/pets/tree": ("model", "acme/pets", None, ""),
    "https://huggingface.co/acme/pets/tree/refs/pr/3/a": ("model", "acme/pets", "refs/pr/3", "a"),
    "https://huggingface.co/acme/pets/resolve/a%2Fb/c%20d?x#y": (
        "model",
        "acme/pets",
        "a/b",
        "c d",
    ),
}


@pytest.mark.parametrize("url", READ)
def test_it_reads_what_the_client_reads(url):
    assert astuple(parse_url(url)) == READ[url]
    if theirs := getattr(huggingface_hub, "parse_hf_uri", None):
        uri = theirs(url)
        assert (uri.type, uri.id, uri.revision, uri.path_in_repo) == READ[url]


def test_an_endpoint_may_have_a_prefix(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.ENDPOINT", "https://mirror.invalid/hf")
    assert parse_url("https://mirror.invalid/hf/datasets/a/b").id == "a/b"


@pytest.mark.parametrize(
    "url",
    [
        "hf://",
        "hf://acme/pets@",
        "hf://acme/a--b",
        "hf://acme/pets/a//b",
        "https://huggingface.co/acme",
        "https://huggingface.co/datasets/acme",
        "https://huggingface.co/acme/pets/discussions/3",
        "https://huggingface.co.invalid/acme/pets",
        "ftp://huggingface.co/acme/pets",
    ],
)
def test_anything_else_is_refused(url):
    with pytest.raises(ValueError):
        parse_url(url)
