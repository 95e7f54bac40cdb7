"""Crops of a real colour photograph."""

import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from torchvision.transforms.functional import to_tensor

SIDE = 112


def photograph_crops(count):
    with get_sample_data("grace_hopper.jpg") as file:
        photo = to_tensor(Image.open(file))
    corners = [(40 * row, 48 * column) for row in range(13) for column in range(9)]
    order = torch.randperm(len(corners), generator=torch.Generator().manual_seed(0))
    places = [corners[index] for index in order[:count]]
    return torch.stack([photo[:, y : y + SIDE, x : x + SIDE] for y, x in places])
