"""Pushed weights, loaded back from the Hub by timm and transformers alone."""

import pytest
import timm
import torch
from transformers import AutoModelForImageClassification

from hubscan.cli.publishing import Publishing
from hubscan.publish.verify import verify
from tests.support import tiny_models as tiny
from tests.support.hub_reports import report_on_folder, report_on_repo
from tests.support.reports import purified

LIBRARIES = {
    "timm": (
        tiny.timm_model,
        tiny.save_timm,
        lambda revision: timm.create_model(f"hf-hub:acme/pets@{revision}", pretrained=True),
    ),
    "transformers": (
        tiny.transformers_model,
        tiny.save_transformers,
        lambda revision: AutoModelForImageClassification.from_pretrained(
            "acme/pets", revision=revision
        ),
    ),
}


@pytest.mark.parametrize("branch", [None, "purified"])
@pytest.mark.parametrize("library", LIBRARIES)
def test_the_revision_loads_the_new_weights_and_main_the_old(hub, tmp_path, library, branch):
    make, save, load = LIBRARIES[library]
    old, new, revision = make(seed=0), make(seed=1), branch or "refs/pr/1"
    hub.login("acme")
    repo = hub.add_model("acme/pets", save(tmp_path / "old", old))
    repo.commit({"pytorch_model.bin": b"old"})
    folder = save(tmp_path / "new", new)
    Publishing("purify", push=True, branch=branch).deliver(
        purified(report_on_folder(folder)),
        purified=folder,
        original=report_on_repo(repo, "flagged"),
    )
    for name, expected in (("main", old), (revision, new)):
        torch.testing.assert_close(load(name).state_dict(), expected.state_dict(), rtol=0, atol=0)
    assert verify("acme/pets", revision).matches
