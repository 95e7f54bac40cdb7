import pytest
import torch

from hubscan.detect.evaluation_set import margin_shift


def test_a_few_images_whose_logits_blow_up_do_not_set_the_margin_shift():
    before, targets = torch.zeros(5, 3), torch.full((5,), 2)
    after = torch.tensor([[0, 0, lead] for lead in (0.5, 1, 2, 900, 9000)])
    assert margin_shift(before, after, targets) == pytest.approx(2)
