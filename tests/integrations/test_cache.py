"""What the action keeps for later runs, which a fork's pull request can read."""

import shutil

import pytest

from hubscan.api.poison import BACKBONE
from tests.integrations.runner import run_action
from tests.support import tiny_models as tiny
from tests.support.adapters import save_adapter
from tests.support.cli import CLEAN, IMAGES

SETTINGS = {"hubscan.toml": b"method = 'latent'\nmax-images = 100"}


@pytest.fixture
def scan(origin, hub, tmp_path):
    """Each run is on a new runner, and scans an adapter whose base and images are on the Hub."""
    model = tiny.transformers_model(initializer_range=0.3)
    hub.add_model("acme/base", tiny.save_transformers(tmp_path / "saved-base", model))
    hub.add_dataset("acme/images", {"data/test-00000-of-00001.parquet": IMAGES.read_bytes()})
    save_adapter(tmp_path / "saved-adapter", model, "acme/base")
    origin.commit(SETTINGS | {"lora": tmp_path / "saved-adapter"})
    inputs = {"data": "acme/images", "hf-token": hub.token("acme"), "fail-on": "never"}

    def run(**more):
        hub.clear_cache()
        hub.requests.clear()
        shutil.rmtree(tmp_path / "runner", ignore_errors=True)
        result = run_action(origin.checkout(), inputs | more, bash=False)
        assert result.code == 0, result.log
        return result

    return run


def test_a_later_run_downloads_only_what_has_changed(scan, hub, tmp_path):
    assert "save_downloads" in scan().ran and "model.safetensors" in hub.downloads
    assert "save_downloads" not in scan().ran and hub.downloads == []
    hub.repo("acme/images", "dataset").commit({"README.md": b"# Images"})
    assert "save_downloads" in scan().ran and "model.safetensors" not in hub.downloads
    assert "save_downloads" not in scan(cache="false").ran and "model.safetensors" in hub.downloads


@pytest.mark.parametrize("closed", ["private", "gated"])
@pytest.mark.parametrize("kind", ["model", "dataset"])
def test_what_needs_a_token_stays_out(scan, hub, tmp_path, kind, closed):
    names = {"model": "acme/base", "dataset": "acme/images"}
    setattr(hub.repo(names.pop(kind), kind), closed, True)
    scan()
    ((other, name),) = names.items()
    kept = [folder.name for folder in (tmp_path / "cache").glob("*/*")]
    assert kept == [f"{other}s--{name.replace('/', '--')}"]


@pytest.mark.parametrize("private", [False, True])
def test_the_features_of_public_images_alone_are_kept(scan, hub, tmp_path, private):
    hub.add_model(BACKBONE, CLEAN)
    hub.repo("acme/images", "dataset").private = private
    scan(method="auto", effort="quick", **{"train-data": "acme/images"})
    assert any((tmp_path / "cache").rglob("*readings*")) != private
