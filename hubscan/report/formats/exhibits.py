"""The pictures that a report has to show."""

from typing import NamedTuple

from hubscan.report.records import ScanRecord
from hubscan.report.wording import SHORT_NAMES, class_name


class Exhibit(NamedTuple):
    file: str
    caption: str
    picture: str
    """A base64 PNG."""
    names: tuple[str, ...] = ()


def exhibits(report: ScanRecord) -> list[Exhibit]:
    """Poisoned images come first, since they show the trigger as it was planted."""
    images = [
        Exhibit(
            f"trigger-{group.target}-{group.kind}.png",
            f"The most typical of the {group.images:,} suspect images in "
            f"{class_name(report, group.target)}.",
            group.picture,
            group.names,
        )
        for group in report.poison
        if group.picture
    ]
    triggers = [
        Exhibit(
            f"trigger-{trigger.target}-{trigger.family}.png",
            f"The {SHORT_NAMES[trigger.family]} for {class_name(report, trigger.target)}, as "
            "hubscan reconstructed it, with images before and after.",
            trigger.picture,
        )
        for trigger in report.triggers
        if trigger.picture
    ]
    return images + triggers


def has_plot(report: ScanRecord) -> bool:
    """Not where the scan stopped before any search."""
    return bool(report.suspicion or report.searches or report.alpha is not None)
