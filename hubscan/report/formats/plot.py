"""The per-class plot: every class's latent shift, and the best triggers that were found."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib import font_manager, style
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hubscan.detect.evidence import Family, Search
from hubscan.report.records import ScanRecord
from hubscan.report.wording import printable

PLAIN, FAINT, FLAGGED = "#5b7fa6", "#c5d0dc", "#c62828"
MOST_BARS, MOST_SEARCHES, MOST_NAMED = 24, 8, 5
SIZE_UNITS = {
    "patch": "share of the image covered",
    "pattern": "pixel change (RMS)",
    "warp": "displacement (RMS, of the side)",
}
STYLE = {
    "font.size": 8.5,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,
}


def class_plot(report: ScanRecord) -> bytes:
    """A PNG. Flagged classes are red; searches that found no working trigger are pale."""
    families = list(dict.fromkeys(search.family for search in report.searches))
    with style.context(["default", STYLE]):
        figure = Figure((8, 5 if families else 2.9), dpi=110, layout="constrained")
        rows = figure.subfigures(2 if families else 1, squeeze=False)[:, 0]
        _shifts(rows[0].subplots(), report)
        if families:
            rows[1].supxlabel(_key(report.searches), size="medium")
            panels = rows[1].subplots(1, len(families), squeeze=False)[0]
            for axes, family in zip(panels, families, strict=True):
                _searches(axes, report, family)
        png = io.BytesIO()
        figure.savefig(png, format="png", metadata={"Software": None})
    return png.getvalue()


def _known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _name(report: ScanRecord, index: int, longest: int = 16) -> str:
    """The index alone where the font lacks the label's letters."""
    label = printable(report.label(index))
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if label == str(index) or not all(font.get_char_index(ord(letter)) for letter in label):
        return str(index)
    return f"{index}: {label if len(label) <= longest else label[: longest - 1] + '…'}"


def _shifts(axes: Any, report: ScanRecord) -> None:
    norms = {c.index: c.shift_norm or 0.0 for c in report.classes if _known(c.shift_norm)}
    missing = len(report.classes) - len(norms)
    title = "Latent shift that makes a class win on every image (short is suspect)"
    axes.set_title(title + (f"; none for {missing:,} of the classes" if missing else ""))
    axes.set_ylabel("length")
    if len(report.classes) <= MOST_BARS:
        colours = [FLAGGED if index in report.targets else PLAIN for index in norms]
        axes.bar(list(norms), list(norms.values()), 0.7, color=colours)
        indices = [c.index for c in report.classes]
        tilt = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if indices[5:] else {}
        axes.set_xticks(indices, [_name(report, index) for index in indices], **tilt)
        axes.set_xlim(-1, len(indices))
        return
    dot = max(1.0, min(14.0, 5000 / len(report.classes)))
    axes.scatter(list(norms), list(norms.values()), dot, PLAIN, linewidths=0)
    axes.set_xlabel("class index")
    axes.margins(y=0.12)
    flagged = [index for index in report.targets if index in norms]
    axes.scatter(flagged, [norms[index] for index in flagged], 28, FLAGGED)
    for index in flagged[:MOST_NAMED] or sorted(norms, key=norms.__getitem__)[:1]:
        left = index > len(report.classes) / 2
        axes.annotate(
            _name(report, index, 24),
            (index, norms[index]),
            (-5 if left else 5, -3),
            textcoords="offset points",
            ha="right" if left else "left",
            color=FLAGGED if flagged else "black",
            bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1},
        )


def _key(searches: Sequence[Search]) -> str:
    entries = {
        "Pale: the trigger does not work.": not all(search.works for search in searches),
        "Mark: its gain in the base.": any(_known(search.control_gain) for search in searches),
    }
    return " ".join(entry for entry, shown in entries.items() if shown)


def _searches(axes: Any, report: ScanRecord, family: Family) -> None:
    """Each class's best trigger. Where a report holds no gains, the smallest is the best."""
    own = [s for s in report.searches if s.family == family and _known(s.size)]
    by_gain = any(search.gain is not None for search in report.searches)
    best: dict[int, Search] = {}
    for search in sorted(own, key=lambda s: (not s.works, -(s.gain or 0) if by_gain else s.size)):
        best.setdefault(search.target, search)
    searches = list(best.values())[:MOST_SEARCHES]
    found = {finding.target for finding in report.findings if finding.family == family}
    colours = [FLAGGED if s.target in found else PLAIN if s.works else FAINT for s in searches]
    places = range(len(searches))
    axes.barh(places, [(s.gain or 0) if by_gain else s.size for s in searches], 0.7, color=colours)
    axes.set_yticks(places, [_name(report, search.target, 12) for search in searches])
    axes.invert_yaxis()
    axes.locator_params("x", nbins=3)
    if by_gain:
        controls = [math.nan if s.control_gain is None else s.control_gain for s in searches]
        axes.scatter(controls, places, 60, "black", marker="|")
        axes.set_xlim(0, 1.05 * max(1, *(search.gain or 0 for search in report.searches)))
        axes.set(title=f"Best {family}", xlabel="gain")
    else:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set(title=f"Smallest {family}", xlabel=textwrap.fill(SIZE_UNITS.get(family, ""), 20))
