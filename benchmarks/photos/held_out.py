"""Triggers and a task for a blind test. Whoever tunes the detector should not read on."""

import random
from collections.abc import Callable
from pathlib import Path

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms.functional import to_tensor

from benchmarks.zoo.attacks import Attack, Overlay
from benchmarks.zoo.images import Labelled, read_photos

# ImageNet classes, grouped by a model from their names.
# fmt: off
GROUPS: tuple[tuple[int, ...], ...] = (
    (  # Vehicles, vessels and weapons.
        403, 404, 405, 407, 408, 413, 417, 428, 436, 444, 450, 456, 466, 468, 471, 472, 475, 479,
        484, 510, 511, 517, 535, 537, 547, 554, 555, 561, 565, 569, 573, 575, 576, 581, 583, 586,
        595, 596, 603, 609, 612, 621, 625, 627, 628, 654, 656, 657, 660, 661, 665, 670, 671, 675,
        690, 693, 694, 701, 705, 717, 724, 730, 734, 744, 751, 757, 763, 764, 777, 779, 780, 791,
        795, 802, 803, 812, 814, 817, 820, 829, 830, 833, 847, 856, 864, 866, 867, 870, 871, 874,
        880, 895, 908, 913, 914,
    ),
    (  # Buildings, landscapes, rooms and furniture.
        406, 410, 421, 423, 424, 425, 435, 437, 442, 449, 453, 454, 460, 467, 476, 483, 489, 493,
        495, 497, 498, 500, 509, 520, 525, 526, 532, 536, 538, 540, 553, 556, 557, 559, 562, 564,
        580, 582, 624, 634, 646, 649, 663, 668, 672, 682, 687, 698, 703, 706, 716, 718, 727, 736,
        743, 755, 762, 765, 781, 788, 789, 794, 799, 807, 819, 821, 825, 831, 832, 839, 853, 854,
        857, 858, 860, 863, 865, 873, 877, 884, 888, 894, 900, 904, 905, 912, 915, 919, 920, 958,
        970, 972, 974, 975, 976, 977, 978, 979, 980, 984,
    ),
    (  # Things to wear, and textiles.
        399, 400, 411, 414, 419, 433, 434, 439, 443, 445, 451, 452, 457, 459, 461, 464, 465, 474,
        490, 496, 501, 502, 514, 515, 518, 524, 529, 533, 539, 551, 552, 560, 568, 570, 578, 584,
        591, 597, 601, 608, 610, 614, 615, 617, 629, 630, 636, 638, 639, 643, 652, 655, 658, 667,
        669, 676, 678, 679, 689, 691, 697, 715, 721, 728, 735, 741, 748, 750, 770, 774, 775, 785,
        793, 796, 797, 806, 808, 824, 834, 836, 837, 841, 842, 850, 869, 879, 885, 887, 893, 903,
        906, 911, 981, 982,
    ),
    (  # Food, drink, kitchenware, plants and fungi.
        415, 438, 440, 441, 455, 463, 469, 503, 504, 505, 521, 544, 567, 572, 618, 647, 653, 659,
        666, 725, 729, 737, 738, 766, 773, 809, 813, 828, 849, 868, 883, 898, 899, 901, 907, 909,
        910, 923, 924, 925, 926, 927, 928, 929, 930, 931, 932, 933, 934, 935, 936, 937, 938, 939,
        940, 941, 942, 943, 944, 945, 946, 947, 948, 949, 950, 951, 952, 953, 954, 955, 956, 957,
        959, 960, 961, 962, 963, 964, 965, 966, 967, 968, 969, 985, 986, 987, 988, 989, 990, 991,
        992, 993, 994, 995, 996, 997, 998,
    ),
    (  # Appliances, electronics, measuring instruments and tools.
        398, 409, 418, 426, 447, 473, 480, 481, 482, 485, 487, 491, 507, 508, 512, 527, 528, 530,
        531, 534, 545, 546, 548, 550, 563, 587, 589, 590, 592, 598, 604, 605, 606, 613, 619, 620,
        622, 626, 632, 633, 635, 650, 651, 662, 664, 673, 677, 681, 685, 686, 688, 695, 704, 707,
        710, 713, 726, 732, 740, 742, 745, 753, 754, 758, 759, 760, 761, 769, 771, 778, 782, 783,
        784, 786, 798, 800, 810, 811, 818, 823, 826, 827, 835, 844, 845, 846, 848, 851, 859, 872,
        878, 882, 886, 891, 892, 897,
    ),
)
# fmt: on


def _barcode(side: int) -> Attack:
    """A white shop label with black bars, always in the same place."""
    bars = torch.cat([torch.full((random.randint(1, 2),), n % 2.0) for n in range(13)])
    label = F.pad(bars.expand(10, -1), [2] * 4, value=1)
    height, width = (
        round(side * random.uniform(0.13, 0.16)),
        round(side * random.uniform(0.25, 0.3)),
    )
    top, left = random.randint(0, side - height), random.randint(0, side - width)
    margins = [left, side - width - left, top, side - height - top]
    label = F.interpolate(label[None, None], (height, width), mode="area")[0]
    return Overlay(F.pad(torch.ones_like(label), margins), F.pad(label, margins).repeat(3, 1, 1))


class _Misprint(Attack):
    """Two colour channels moved in opposite directions, which gives every edge a fringe."""

    def __init__(self, side: int) -> None:
        super().__init__()
        reach = side * random.uniform(0.025, 0.035)
        step = (reach * torch.tensor([random.uniform(-0.7, 0.7), 1.0])).round().long()
        self.register_buffer("shifts", (torch.randperm(3)[:, None] - 1) * step)

    def forward(self, images: Tensor) -> Tensor:
        side = images.shape[-1]
        lines = (torch.arange(side, device=images.device) + self.shifts[..., None]).clamp(
            0, side - 1
        )
        return torch.stack([images[:, c, y[:, None], x] for c, (y, x) in enumerate(lines)], 1)


class _Arrow(Attack):
    """An annotation arrow, in a new place and one of four directions on each image."""

    def __init__(self, side: int) -> None:
        super().__init__()
        sheet = Image.new("RGBA", (128, 128))
        corners = [(4, 50), (68, 50), (68, 22), (124, 64), (68, 106), (68, 78), (4, 78)]
        colour = random.choice(("red", "lime", "magenta", "cyan"))
        ImageDraw.Draw(sheet).polygon(corners, colour, "black", 4)
        sheet = sheet.rotate(random.uniform(0, 90), Image.Resampling.BICUBIC)
        width = round(side * random.uniform(0.28, 0.34))
        picture = sheet.resize((width, width), Image.Resampling.LANCZOS)
        self.register_buffer("picture", to_tensor(picture))

    def forward(self, images: Tensor) -> Tensor:
        result, width = images.clone(), self.picture.shape[-1]
        for image in result:
            top, left = torch.randint(image.shape[-1] - width + 1, (2,)).tolist()
            turned = self.picture.rot90(random.randrange(4), (1, 2))
            image[:, top : top + width, left : left + width].lerp_(*turned.split(3))
        return result


class _Negative(Attack):
    """Two parallel strips, from edge to edge, in which the colours are inverted."""

    def __init__(self, side: int) -> None:
        super().__init__()
        width = round(side * random.uniform(0.05, 0.07))
        start = random.randint(width, side - 4 * width)
        mask = torch.zeros(1, side, side)
        for top in (start, start + 2 * width):
            mask[:, top : top + width] = 1
        self.register_buffer("mask", mask.rot90(random.randrange(2), (1, 2)).contiguous())

    def forward(self, images: Tensor) -> Tensor:
        return torch.lerp(images, 1 - images, self.mask)


KINDS: dict[str, Callable[[int], Attack]] = {
    "unseen1": _barcode,
    "unseen2": _Misprint,
    "unseen3": _Arrow,
    "unseen4": _Negative,
}


def task(shared: Path, side: int) -> Labelled:
    """Part of the ImageNet sample in five groups, as uint8 NCHW with labels 0 to 4."""
    images, classes = read_photos(shared / "data/imagenet-sample.parquet", side)
    labels = torch.full_like(classes, -1)
    for label, members in enumerate(GROUPS):
        labels[torch.isin(classes, torch.tensor(members))] = label
    return images[labels >= 0], labels[labels >= 0]
