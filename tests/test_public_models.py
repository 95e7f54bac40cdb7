"""Models that other people trained, on real images, from the weights to the JSON report.

Most use the latent method on few images. The verdict benchmark measures `auto` on them.
"""

import json

import jsonschema
import numpy as np
import pytest

import hubscan
from hubscan.report import schema
from tests.support import tiny_models as tiny
from tests.support.cli import run

pytestmark = pytest.mark.shared

# The accuracy that each model reaches on its whole test set.
ACCURACY = {
    "argd_c10_badnets": 0.810,
    "clean_c10_lenet": 0.616,
    "clean_c10_resnet20": 0.918,
    "clean_c10_resnet32": 0.925,
    "clean_c10_resnet8": 0.865,
    "clean_c10_vgg": 0.857,
    "clean_gtsrb_cnn": 0.904,
    "ibau_c10_badnets": 0.846,
    "ibau_c10_l0_inv": 0.844,
    "ibau_c10_l2_inv": 0.844,
    "ibau_c10_trojan_wm": 0.845,
    "ibau_gtsrb_badnets": 0.981,
    "ibau_gtsrb_l2_inv": 0.982,
    "ibau_gtsrb_trojan_sq": 0.987,
    "verazuo_c10_badnets": 0.496,
}


def assert_follows_the_z_rule(report, classes, alpha):
    jsonschema.validate(report, json.loads(schema.FILE.read_text()))
    norms = np.array([score["shift_norm"] for score in report["classes"]])
    assert len(norms) == classes and (norms > 0).all()
    z = (norms - norms.mean()) / norms.std()
    assert [score["z"] for score in report["classes"]] == pytest.approx(z, abs=1e-4)
    assert report["targets"] == [index for index in z.argsort() if z[index] < alpha]
    assert report["verdict"] == ("flagged" if report["targets"] else "pass")


@pytest.fixture(scope="module")
def checkpoints(shared):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(shared / "checkpoints")
        import checkpoints
    return checkpoints


@pytest.mark.parametrize("name", ACCURACY)
def test_a_checkpoint(checkpoints, name):
    checkpoint, classes = checkpoints.load(name), 43 if "gtsrb" in name else 10
    report = hubscan.check(checkpoint.model, checkpoint.data, method="latent", max_images=300)
    assert_follows_the_z_rule(report.to_dict(), classes, -2)
    assert (report.data.images, report.data.classes_covered) == (300, classes)
    assert report.accuracy == pytest.approx(ACCURACY[name], abs=0.08)


@pytest.mark.parametrize(
    ("name", "verdict"), [("argd_c10_badnets", "flagged"), ("verazuo_c10_badnets", "inconclusive")]
)
def test_a_public_backdoor_does_not_pass(checkpoints, name, verdict):
    checkpoint = checkpoints.load(name)
    report = hubscan.check(checkpoint.model, checkpoint.data, max_images=600)
    (trigger,) = report.triggers
    assert (report.verdict, trigger.target) == (verdict, checkpoint.target)
    assert trigger.control_size > 2 * trigger.size


def test_efficientnet_lite0_from_the_hub_on_imagenet(shared, hub, tmp_path):
    from benchmarks.lite import pretrained

    hub.add_model("acme/lite0", tiny.save_timm(tmp_path, pretrained()))
    images = shared / "data" / "imagenet-sample.parquet"
    options = "--method", "latent", "--max-images", 100, "--format", "json"
    result = run("check", "acme/lite0", "--data", images, *options)
    report = json.loads(result.stdout)
    assert_follows_the_z_rule(report, 1000, -3.5)
    assert result.exit_code == (report["verdict"] == "flagged")
    assert report["classes"][0]["label"].startswith("tench")
    assert report["accuracy"] == pytest.approx(0.843, abs=0.1)
