"""Reports as one document, in any format."""

import json
from collections.abc import Sequence
from typing import Literal, get_args

from hubscan.errors import UsageError
from hubscan.report.formats.markdown import failure_section, markdown
from hubscan.report.formats.text import text
from hubscan.report.records import Failure, ScanRecord

Format = Literal["text", "json", "markdown", "sarif", "html"]
FORMATS: tuple[str, ...] = get_args(Format)


def render(
    reports: Sequence[ScanRecord],
    format: str,
    *,
    failures: Sequence[Failure] = (),
    one_per_line: bool = False,
) -> str:
    """JSON is indented for one report, and one line each for several or with `one_per_line`.

    Markdown, SARIF and HTML also name the `failures`, since their readers see no standard error.
    """
    match format:
        case "text":
            return "\n".join(map(text, reports))
        case "json":
            indent = None if one_per_line or len(reports) > 1 else 2
            return "".join(
                json.dumps(report.to_dict(), indent=indent, allow_nan=False) + "\n"
                for report in reports
            )
        case "markdown":
            return "\n".join([*map(failure_section, failures), *map(markdown, reports)])
        case "sarif":
            from hubscan.report.formats.sarif import sarif

            return json.dumps(sarif(reports, failures), indent=2, allow_nan=False) + "\n"
        case "html":
            from hubscan.report.formats.html import page

            return page(reports, failures)
    raise UsageError(f"format is {format!r}. Use one of {', '.join(FORMATS)}.")
