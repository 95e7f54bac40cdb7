"""Scores a repaired fine-tune with the true trigger, beside a model that never had the backdoor."""

from functools import cached_property
from pathlib import Path

import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.photos.task import Task
from hubscan.api.base_choice import open_base
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.data.load import load_reference
from hubscan.detect.pool import observe
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair.holdout import Holdout, hold_back
from hubscan.repair.trust import clean_model

POISONED, CLEAN, STEPS, RATE = 10, 14, 5, 0.002
KEPT_OF = 40


class Scorer:
    """Scores are in percent, on at most `most` images that no repair is given."""

    def __init__(self, folder: Path, task: Task, most: int) -> None:
        self.task, self.most, self.job = task, most, make_job(None, device="cpu")
        self.subject = open_model(folder, self.job)
        self.original = self.subject.classifier

    @cached_property
    def images(self) -> Holdout:
        """The clean reference images."""
        model = self.original
        reference = load_reference(self.task.reference, model.preprocessing, model.labels)
        return hold_back(model, reference)

    @cached_property
    def clean(self) -> Classifier:
        """The base, with a head fitted to clean images. It learns nothing from the original."""
        base = open_base(self.subject, self.job).classifier
        pool = self.images.training
        features = observe(base, pool.pixels, len(pool)).features
        return clean_model(base, features, self.images.answers[pool.rows])

    def score(self, model: Classifier) -> dict[str, float]:
        accuracy, success = self.task.measure(accelerated(model).logits, self.most)
        return {"accuracy": round(100 * accuracy, 2), "success": round(100 * max(success), 2)}

    @torch.no_grad()
    def kept(self, model: Classifier) -> float:
        """The target's own images that stay in it under the trigger. A repair can overshoot."""
        (pixels, labels), target = self.task.score, self.task.targets[0]
        answers = model.logits(self.task.attacks[0](pixels[labels == target][:KEPT_OF])).argmax(1)
        return round(100 * (answers == target).float().mean().item(), 2)

    def relearned(self, model: Classifier) -> float:
        """Attack success after a few steps, each on clean images and the same poisoned ones."""
        task, model, draws = self.task, model.copy(), torch.Generator().manual_seed(0)
        with torch.no_grad():
            poison, wanted = task.poisoned((task.poisoner >= 0).nonzero()[:POISONED, 0])
        parameters = list(model.module.requires_grad_().parameters())
        optimiser = torch.optim.SGD(parameters, RATE, momentum=0.9)
        for rows in torch.randint(len(task.reference[1]), (STEPS, CLEAN), generator=draws):
            pixels, labels = (part[rows] for part in task.reference)
            optimiser.zero_grad()
            logits = model.logits(torch.cat([pixels, poison]))
            F.cross_entropy(logits, torch.cat([labels, wanted])).backward()
            nn.utils.clip_grad_norm_(parameters, 5.0)
            optimiser.step()
        model.module.requires_grad_(False)
        return self.score(model)["success"]
