"""Which part of a target class a reconstructed trigger points to."""

import pytest
import torch

from hubscan.detect.splitting import triggered_group
from hubscan.detect.view import View
from hubscan.repair.suspects import CLOSE


@pytest.mark.parametrize(("along", "marked"), [(0.4, False), (4.0, True)])
def test_a_kind_that_no_base_speaks_against_must_lie_close_to_the_trigger(along, marked):
    classes, ways = torch.arange(240) // 80, 8 * torch.eye(64)
    features = torch.randn(240, 64) + ways[classes]
    features[:25] += 1.5 * ways[10]
    stamped, view = (along * ways[10] + ways[11])[None] * 5, View(features)
    assert triggered_group(view, classes, 0, stamped).size == 25
    for base in (view, None):
        assert bool(triggered_group(view, classes, 0, stamped, base=base, close=CLOSE)) == marked
