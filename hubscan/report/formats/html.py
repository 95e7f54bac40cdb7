"""One self-contained HTML page without scripts, and the same content for a notebook."""

import base64
from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from hubscan.report import wording
from hubscan.report.formats import advice, commands, exhibits, facts, measurements
from hubscan.report.records import Failure, ScanRecord

MOST_CLASSES = 50


def page(reports: Sequence[ScanRecord], failures: Sequence[Failure] = ()) -> str:
    return template("page.html").render(reports=reports, failures=failures)


def fragment(report: ScanRecord) -> str:
    return template("reports.html").render(reports=[report], failures=())


def template(name: str) -> Template:
    """One of the package's templates. Every value that it shows is escaped."""
    environment = Environment(
        loader=PackageLoader("hubscan.report.formats"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: wording.printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals.update(
        wording=wording,
        facts=facts,
        commands=commands,
        next_step=advice.next_step,
        exhibits=exhibits.exhibits,
        has_plot=exhibits.has_plot,
        measurements=measurements.measurements,
        plot=_plot,
        shortest=_shortest,
    )
    return environment.get_template(name)


def _plot(report: ScanRecord) -> str:
    from hubscan.report.formats.plot import class_plot

    return base64.b64encode(class_plot(report)).decode()


def _shortest(report: ScanRecord) -> list[Any]:
    ranked = sorted(report.classes, key=lambda c: (c.shift_norm is None, c.shift_norm or 0))
    return ranked[:MOST_CLASSES]
