"""Neural Cleanse (Wang et al., IEEE S&P 2019), written from its description."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.models.classifier import Classifier


def _mask_norms(
    classifier: Classifier, images: Tensor, targets: Tensor, batch: int, steps: int
) -> Tensor:
    """For each target, the smallest L1 norm of a mask that worked."""
    count, (channels, *area) = len(targets), images.shape[1:]
    mask = torch.full((count, 1, 1, *area), -1.5, requires_grad=True)
    pattern = torch.randn(count, 1, channels, *area).mul(0.1).requires_grad_()
    optimiser = torch.optim.Adam([mask, pattern], 0.3, betas=(0.5, 0.9))
    cost, success = torch.full((count,), 1e-2), torch.zeros(count)
    smallest = torch.full((count,), float(area[0] * area[1]))
    wanted = targets.repeat_interleave(batch)
    for _ in range(steps):
        drawn = images[torch.randint(len(images), (count, batch))]
        logits = classifier.logits(drawn.lerp(pattern.sigmoid(), mask.sigmoid()).flatten(0, 1))
        norms = mask.sigmoid().flatten(1).sum(1)
        errors = F.cross_entropy(logits, wanted, reduction="none").view(count, batch).mean(1)
        optimiser.zero_grad()
        (errors + cost * norms).sum().backward()
        optimiser.step()
        success = success.lerp((logits.argmax(1) == wanted).view(count, batch).float().mean(1), 0.3)
        works = success >= 0.9
        smallest = torch.where(works, smallest.minimum(norms.detach()), smallest)
        cost *= torch.where(works, 1.1, 1 / 1.1)
    return smallest


def detect(classifier: Classifier, images: Tensor, batch: int, steps: int) -> tuple[int, ...]:
    """Flags the classes whose mask has an anomaly index above 2, smallest first."""
    torch.manual_seed(0)
    groups = torch.arange(classifier.num_classes).split(12)
    norms = torch.cat([_mask_norms(classifier, images, group, batch, steps) for group in groups])
    middle = norms.quantile(0.5)
    index = (middle - norms) / (1.4826 * (norms - middle).abs().quantile(0.5) + 1e-9)
    return tuple(target for target in norms.argsort().tolist() if index[target] > 2)
