"""The Trace that callers of `check_data` and `trace` get: its record, which can be saved."""

import os
from dataclasses import dataclass
from pathlib import Path

from hubscan.report.formats.files import write_result
from hubscan.report.formats.trace import FORMATS, format_for
from hubscan.report.trace_record import TraceRecord


@dataclass(frozen=True, repr=False)
class Trace(TraceRecord):
    def save(self, path: str | os.PathLike[str]) -> None:
        """As HTML or JSON if the suffix says so, or else as CSV. It replaces only a result."""
        write_result(FORMATS[format_for(path)](self), Path(path).expanduser())
