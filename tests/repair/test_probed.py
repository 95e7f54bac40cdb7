"""Triggers reconstructed on images above 96 px."""

import functools
import io

import pytest
import torch

from hubscan.data.load import load_reference
from hubscan.detect.evidence import Finding
from hubscan.models.load import wrap
from hubscan.repair import probed
from hubscan.repair.holdout import hold_back
from hubscan.repair.reconstruct import reconstruct, refine, success, unpack
from hubscan.repair.training import generator
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, fine_tune


@functools.cache
def prepared(backdoor):
    pixels, labels = fine_tunes.images()
    model = wrap(fine_tune(backdoor), example=pixels[:2])
    reference = load_reference((pixels, labels), model.preprocessing, model.labels)
    return model, hold_back(model, reference)


def finding(family, target=TARGET, pairs=()):
    return Finding(target, family, 0.02, 0.02, (), 1.0, 32, None, pairs)


def test_the_reconstruction_works_on_the_backdoored_model_alone():
    triggers = reconstruct(*prepared(True), [TARGET], [finding("patch")], generator(0))
    assert success(*prepared(True), triggers) > 0.9
    assert success(*prepared(False), triggers) < 0.5


@pytest.mark.parametrize("family", ["patch", "pattern", "tint", "warp"])
def test_a_stored_trigger_is_refined_as_the_live_one_is(family):
    model, images = prepared(True)
    triggers = reconstruct(model, images, [TARGET], [finding(family)], generator(0))
    assert [t["family"] for t in triggers if t["main"]] == [family]
    torch.save(triggers, file := io.BytesIO())
    stored = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    pixels = images.held_back.pixels(slice(4))

    def stamped(trigger):
        return unpack(trigger, images, model.device).apply(pixels)

    for live, loaded in zip(triggers, stored, strict=True):
        moved = [stamped(refine(model, images, t, generator(1))) for t in (live, loaded)]
        assert torch.equal(*moved)
        colours = live["values"]["picture"].unique().tolist() if live["kind"] == "Decal" else None
        if colours not in ([0], [1]):  # Black or white may have no further to go.
            assert torch.equal(moved[0], stamped(loaded)) != probed.KINDS[live["kind"]].searched
        assert torch.equal(stamped(live), stamped(loaded))


def test_one_pair_is_also_tried_on_all_classes_and_a_cycle_is_not():
    one = probed._aims([3], [finding("patch", 3, ((1, 3),))])
    assert list(one) == [probed.Aim((3,)), probed.Aim((3,), (1,))]
    cycle = probed._aims([0, 1], [finding("patch", 1, ((0, 1), (1, 0)))])
    assert list(cycle) == [probed.Aim((1, 0), (0, 1))]
