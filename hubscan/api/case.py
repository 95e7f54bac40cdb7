"""All that a scan looks at. A verb opens it once, and hands it on in place of its arguments."""

from dataclasses import dataclass, replace
from functools import cached_property

from hubscan.api.base import Base
from hubscan.api.images import Images
from hubscan.api.job import Job
from hubscan.api.subject import Subject
from hubscan.models.base import knows_the_task

COMPARED_IMAGES = 48


@dataclass(frozen=True, eq=False)
class Case:
    subject: Subject
    images: Images
    base: Base
    job: Job

    @cached_property
    def base_knows_the_task(self) -> bool:
        """Whether the base is an earlier version of the subject, and so may share a backdoor."""
        base, images = self.base, self.images.reference
        if base.classifier is None or base.class_weights is None or images is None:
            return False
        pixels = images.pixels(slice(0, COMPARED_IMAGES))
        return knows_the_task(self.subject.classifier, base.classifier, base.class_weights, pixels)

    def about(self, subject: Subject) -> "Case":
        """The same scan of other weights."""
        return replace(self, subject=subject, base=self.base.refitted(subject))

    def redrawn(self) -> "Case":
        """With a new sample of the same images, for the subject's preprocessing and the seed."""
        return replace(self, images=self.images.redrawn(self.subject, self.job))
