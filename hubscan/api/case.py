"""All that a scan looks at. A verb opens it once, and hands it on in place of its arguments."""

from dataclasses import dataclass, replace

from hubscan.api.base import Base
from hubscan.api.images import Images
from hubscan.api.job import Job
from hubscan.api.subject import Subject


@dataclass(frozen=True, eq=False)
class Case:
    subject: Subject
    images: Images
    base: Base
    job: Job

    def about(self, subject: Subject) -> "Case":
        """The same scan of other weights."""
        return replace(self, subject=subject, base=self.base.refitted(subject))

    def redrawn(self) -> "Case":
        """With a new sample of the same images, for the subject's preprocessing and the seed."""
        return replace(self, images=self.images.redrawn(self.subject, self.job))
