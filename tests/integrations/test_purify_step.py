import pytest
import timm
import torch
from safetensors.torch import load_file

import hubscan
from tests.integrations.runner import run_action
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, run
from tests.support.repairs import skip_the_trigger_test

PURIFY = {"models": "acme/pets", "data": IMAGES, "purify": "true", "push": "true"}


@pytest.fixture
def purifying(origin, monkeypatch):
    """Runs the action at a threshold that flags every model. `changes` apply to the purifying."""
    origin.commit({"hubscan.toml": b"method = 'latent'\nmax-images = 80\nalpha = -0.1"})
    skip_the_trigger_test(monkeypatch)

    def purifying(inputs, **changes):
        def briefly(model, **options):
            return hubscan.purify(model, **options | changes, epochs=2, max_accuracy_drop=100)

        monkeypatch.setattr("hubscan.action.purify.purify_model", briefly)
        return run_action(origin.checkout(), PURIFY | inputs, bash=False)

    return purifying


def test_a_flagged_hub_model_gets_one_pull_request_with_purified_weights(purifying, hub):
    repo, token = hub.add_model("acme/pets", BACKDOORED), hub.token("acme")
    result = purifying({"hf-token": token}, alpha=-2.8, target="Dress")
    assert (result.code, result.outputs["verdict"]) == (1, "flagged"), result.log
    (pull,) = repo.pulls
    assert result.outputs["pull-requests"] == f"{hub.url}/acme/pets/discussions/1"
    assert "Purification succeeded" in pull.description
    assert "Purification succeeded" in result.summary and token not in result.log + result.summary
    assert f"hubscan check {result.outputs['purified']}" not in result.summary

    pushed = timm.create_model(f"hf-hub:acme/pets@{pull.ref}", pretrained=True).state_dict()
    torch.testing.assert_close(pushed, load_file(f"{result.outputs['purified']}/model.safetensors"))
    assert repo.files(pull.ref)["model.safetensors"] != repo.files()["model.safetensors"]
    assert run("verify", "acme/pets", "--revision", pull.ref).exit_code == 0


def test_a_purification_that_fails_is_an_error_and_pushes_nothing(purifying, hub):
    hub.add_model("acme/pets", CLEAN)
    result = purifying({"hf-token": hub.token(), "fail-on": "never"})
    assert (result.code, result.outputs["verdict"]) == (2, "flagged"), result.log
    assert "Purification FAILED" in result.commands[-1]
    assert not (result.outputs["purified"] or hub.repo("acme/pets").pulls)
