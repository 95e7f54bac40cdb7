import pytest
import torch

from hubscan.detect.layers import find_taps
from hubscan.models.load import wrap
from tests.support.tiny_models import image_processor, timm_model, transformers_model

MODELS = {
    "convolutions": lambda: wrap(timm_model()),
    "tokens": lambda: wrap(transformers_model("vit"), processor=image_processor()),
    "windows and a position network": lambda: wrap(
        timm_model("swinv2_tiny_window8_256", size=64, img_size=64, depths=(2, 2), num_heads=(3, 6))
    ),
}


@pytest.mark.parametrize("kind", MODELS)
@torch.no_grad()
def test_an_image_reads_the_same_alone_and_in_a_batch(kind):
    model = MODELS[kind]()
    taps, images = find_taps(model), torch.rand(3, *model.probe.shape[1:])
    together, alone = taps.forward(model, images)[2], taps.forward(model, images[1:2])[2]
    assert len(taps.layers) >= 3 and len(together) == len(taps.depths)
    for batch, single in zip(together, alone, strict=True):
        torch.testing.assert_close(batch[1:2], single, atol=1e-4, rtol=1e-3)
    assert not any(layer._forward_pre_hooks for layer in taps.layers)
