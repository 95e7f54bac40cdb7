"""The table of what was measured on the triggers behind a verdict."""

from collections.abc import Callable

from hubscan.detect.evidence import Finding, Search
from hubscan.report.formats.facts import Row
from hubscan.report.records import ScanRecord
from hubscan.report.wording import SHORT_NAMES, percent

MOST_COLUMNS = 3
MEASUREMENTS: dict[str, tuple[str, Callable[[float], str]]] = {
    "size": ("Size", percent),
    "flip_rate": ("Attack success rate", percent),
    "control_flip_rate": ("Attack success rate in the reference model", percent),
    "gain": ("Margin shift", "{:.2f}".format),
    "control_gain": ("Margin shift in the reference model", "{:.2f}".format),
    "refitted_gain": ("Margin shift under a refitted head", "{:.2f}".format),
    "grip": ("Margin signal-to-noise", "{:.1f}".format),
    "likeness": ("Feature similarity to the class", "{:.2f}".format),
    "inner_similarity": ("The same in late layers", "{:.2f}".format),
    "excess_activation": ("Activation beyond the class's images", "{:.2f}".format),
    "relative_shift": ("Latent shift, against other classes'", "{:.2f}".format),
    "imprint": ("Match with the BatchNorm statistics", "{:.2f}".format),
    "surge": ("Activation of the weight change", "{:.1f}".format),
    "poison": ("Evidence of poison in the class", "{:.2f}".format),
    "score": ("Score", "{:.2f}".format),
}


def measurements(report: ScanRecord) -> list[Row]:
    """A column for each trigger that a flag or a doubt rests on, or else for the strongest.

    The first row is the header. There are no rows if no trigger was measured in full.
    """
    shown = [_search(report, trigger) for trigger in report.triggers] or report.ranked_searches[:1]
    if not (shown := shown[:MOST_COLUMNS]):
        return []
    title = "Measurement" if report.triggers else "The strongest weak spot"
    rows = [(title, *(f"{SHORT_NAMES[one.family]} for class {one.target}" for one in shown))]
    for key, (name, written) in MEASUREMENTS.items():
        values = [getattr(one, key, None) for one in shown]
        if key == "score" and (scale := report.suspicion):
            name += f" (suspicious from {scale.pass_below:g}, flagged from {scale.flag_from:g})"
        if key == "poison" and not (report.training or report.poison):
            continue  # Only other images were searched, so it would clear what nobody saw.
        if any(value is not None for value in values):
            rows.append((name, *("" if value is None else written(value) for value in values)))
    return rows


def _search(report: ScanRecord, trigger: Finding) -> Search | Finding:
    """The search that found it, which holds more measurements."""
    keys = ("family", "target", "size", "flip_rate", "pairs")
    searches = [*report.ranked_searches, *report.searches]
    same = (s for s in searches if all(getattr(s, key) == getattr(trigger, key) for key in keys))
    return next(same, trigger)
