"""The plot of what decided a verdict: the scores, the triggers' sizes, or the latent shifts."""

import io
import math
import textwrap
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from matplotlib import font_manager, style
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hubscan.detect.evidence import Family, Search, Suspicion
from hubscan.report.records import ScanRecord
from hubscan.report.wording import SHORT_NAMES, printable

PLAIN, FAINT, FLAGGED = "#5b7fa6", "#c5d0dc", "#c62828"
ZONES = "#e3f1e6", "#fdf3d7", "#fbe3e1"
DOUBTED = "#9a6700"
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
        figure = Figure((8, 2.9), dpi=110, layout="constrained")
        if report.suspicion:
            _scores(figure, report, report.suspicion)
        elif families:
            figure.supxlabel(_key(report.searches), size="medium")
            panels = figure.subplots(1, len(families), squeeze=False)[0]
            for axes, family in zip(panels, families, strict=True):
                _searches(axes, report, family)
        else:
            _shifts(figure.subplots(), report)
        png = io.BytesIO()
        figure.savefig(png, format="png", metadata={"Software": None})
    return png.getvalue()


class Point(NamedTuple):
    target: int
    score: float
    evidence: str
    counts: bool


def points(report: ScanRecord, suspicion: Suspicion) -> list[Point]:
    """Each class's strongest evidence, with the classes of the verdict first.

    Poison that the model has learnt flags by itself, and so stands at least at the threshold.
    """
    found = [
        Point(
            search.target,
            search.score or 0.0,
            f"{SHORT_NAMES[search.family]}, turns {round(search.flip_rate * search.unseen_images)} "
            f"of {search.unseen_images}",
            search.works,
        )
        for search in report.ranked_searches
    ]
    found += [
        Point(group.target, suspicion.flag_from, f"{group.images:,} poisoned images", True)
        for group in report.poison
        if group.flags
    ]
    named, best = (*report.targets, *report.doubted), dict[int, Point]()
    flagged = report.verdict == "flagged"
    for point in sorted(found, key=lambda p: (flagged and not p.counts, -p.score)):
        best.setdefault(point.target, point)
    return sorted(best.values(), key=lambda p: (p.target not in named, -p.score))[:MOST_SEARCHES]


def _scores(figure: Figure, report: ScanRecord, suspicion: Suspicion) -> None:
    shown, axes = points(report, suspicion), figure.subplots()
    figure.set_figheight(1.2 + 0.28 * max(len(shown), 2))
    marks = [suspicion.pass_below, suspicion.flag_from, *(point.score for point in shown)]
    edges = min(marks) - 2, suspicion.pass_below, suspicion.flag_from, max(marks) + 2
    zones = "nothing found" if report.data_free else "pass", "suspicious", "flagged"
    for name, colour, (start, end) in zip(zones, ZONES, pairwise(edges), strict=True):
        axes.axvspan(start, end, color=colour, linewidth=0)
        axes.text((start + end) / 2, -0.85, name, ha="center", va="center", style="italic")
    for place, point in enumerate(shown):
        colour = _colour(report, point.target)
        axes.scatter(point.score, place, 60, colour if point.counts else "white", edgecolors=colour)
    if not shown:
        axes.text((edges[0] + edges[1]) / 2, 0, "no trigger came near to working", ha="center")
    axes.set(xlim=(edges[0], edges[-1]), ylim=(max(len(shown), 1) - 0.4, -1.4), xlabel="score")
    axes.set_title("The strongest evidence against each class that had any")
    axes.set_yticks(range(len(shown)), [_name(report, point.target, 22) for point in shown])
    beside = axes.secondary_yaxis("right")
    beside.set_ticks(range(len(shown)), [point.evidence for point in shown])


def _colour(report: ScanRecord, index: int) -> str:
    return FLAGGED if index in report.targets else DOUBTED if index in report.doubted else PLAIN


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
        "Mark: its margin shift in the reference model.": any(
            _known(search.control_gain) for search in searches
        ),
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
    found = {t.target: _colour(report, t.target) for t in report.triggers if t.family == family}
    colours = [found.get(s.target, PLAIN if s.works else FAINT) for s in searches]
    places = range(len(searches))
    axes.barh(places, [(s.gain or 0) if by_gain else s.size for s in searches], 0.7, color=colours)
    axes.set_yticks(places, [_name(report, search.target, 12) for search in searches])
    axes.invert_yaxis()
    axes.locator_params("x", nbins=3)
    if by_gain:
        controls = [math.nan if s.control_gain is None else s.control_gain for s in searches]
        axes.scatter(controls, places, 60, "black", marker="|")
        axes.set_xlim(0, 1.05 * max(1, *(search.gain or 0 for search in report.searches)))
        axes.set(title=f"Best {family}", xlabel="margin shift")
    else:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set(title=f"Smallest {family}", xlabel=textwrap.fill(SIZE_UNITS.get(family, ""), 20))
