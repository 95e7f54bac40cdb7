import timm
import torch
from safetensors.torch import load_file

from tests.integrations.runner import run_action
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, run

PURIFY = {"data": IMAGES, "purify": "true"}


def test_a_backdoored_hub_model_gets_one_pull_request_with_purified_weights(origin, hub):
    repo, token = hub.add_model("acme/pets", BACKDOORED), hub.token("acme")
    origin.commit({})
    inputs = {"models": "acme/pets", "effort": "quick", "push": "true", "hf-token": token}
    result = run_action(origin.checkout(), PURIFY | inputs, bash=False)
    assert (result.code, result.outputs["verdict"]) == (1, "flagged"), result.log
    (pull,) = repo.pulls
    assert result.outputs["pull-requests"] == f"{hub.url}/acme/pets/discussions/1"
    assert "Purification succeeded" in pull.description
    assert "Purification succeeded" in result.summary and token not in result.log + result.summary

    pushed = timm.create_model(f"hf-hub:acme/pets@{pull.ref}", pretrained=True).state_dict()
    torch.testing.assert_close(pushed, load_file(f"{result.outputs['purified']}/model.safetensors"))
    assert repo.files(pull.ref)["model.safetensors"] != repo.files()["model.safetensors"]
    assert run("verify", "acme/pets", "--revision", pull.ref).exit_code == 0


def test_a_purification_that_fails_is_an_error_and_pushes_nothing(origin, hub):
    hub.add_model("acme/pets", CLEAN)
    # With this threshold every model stays flagged.
    origin.commit({"hubscan.toml": b"method = 'latent'\nmax-images = 60\nalpha = -0.1"})
    inputs = {"models": "acme/pets", "push": "true", "hf-token": hub.token(), "fail-on": "never"}
    result = run_action(origin.checkout(), PURIFY | inputs, bash=False)
    assert (result.code, result.outputs["verdict"]) == (2, "flagged"), result.log
    assert "Purification FAILED" in result.commands[-1]
    assert not (result.outputs["purified"] or hub.repo("acme/pets").pulls)
