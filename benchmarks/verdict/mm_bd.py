"""MM-BD (Wang et al., IEEE S&P 2024), written from its description. It needs no images."""

import torch
from scipy import stats

from hubscan.detect.evaluation_set import margins
from hubscan.models.classifier import Classifier

PUBLISHED = {"starts": 30, "steps": 300}


def detect(classifier: Classifier, starts: int, steps: int) -> tuple[int, ...]:
    """Flags the class with the largest margin if a gamma fit to the others cannot explain it."""
    classes = classifier.num_classes
    generator = torch.Generator().manual_seed(0)
    best = []
    for targets in torch.arange(classes).repeat_interleave(starts).split(120):
        images = torch.rand(len(targets), *classifier.probe.shape[1:], generator=generator)
        # Fewer steps are made longer, so that a pixel can travel as far.
        optimiser = torch.optim.Adam([images], 0.01 * PUBLISHED["steps"] / steps, maximize=True)
        highest = torch.full((len(targets),), -torch.inf)
        for _ in range(steps):
            start = images.detach().requires_grad_()
            lead = margins(classifier.logits(start), targets)
            (images.grad,) = torch.autograd.grad(lead.sum(), start)
            highest = torch.maximum(highest, lead.detach())
            optimiser.step()
            images.clamp_(0, 1)
        best.append(highest)
    peaks, order = torch.cat(best).view(classes, starts).amax(1).clamp_min(1e-3).sort()
    if len(peaks[:-1].unique()) < 2:
        return ()
    fit = stats.gamma(*stats.gamma.fit(peaks[:-1].double().numpy(), floc=0))
    return (int(order[-1]),) if 1 - fit.cdf(float(peaks[-1])) ** classes <= 0.05 else ()
