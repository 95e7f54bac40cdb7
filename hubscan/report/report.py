"""The Report that callers get: a scan's record that can be read back, shown and gated on."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal

from hubscan.errors import UsageError, VerdictError
from hubscan.report.formats.text import text
from hubscan.report.records import SCHEMA_VERSION, ScanRecord
from hubscan.report.wording import printable, verdict_line

MEASURES = ("size", "control_size", "flip_rate")
WORST_FIRST = ("flagged", "inconclusive", "pass")
FailOn = Literal["flagged", "inconclusive", "never"]
FAILING = {"flagged": ("flagged",), "inconclusive": ("flagged", "inconclusive"), "never": ()}


@dataclass(frozen=True, kw_only=True, repr=False)
class Report(ScanRecord):
    """A verdict on one model, its evidence, and everything needed to repeat the scan.

    `targets` are the flagged class indices, strongest first. `data` is null where the scan ran
    without images, and `base` where it ran without one. `notes` are warnings that leave the
    verdict as it is.
    """

    @staticmethod
    def from_dict(values: Any) -> "Report":
        """Reads a JSON report. Keys that a later release added are ignored."""
        from pydantic import ValidationError

        version = values.get("schema_version") if isinstance(values, dict) else None
        if version is None:
            raise UsageError("This is no hubscan report: it has no schema_version.")
        if version != SCHEMA_VERSION:
            raise UsageError(f"The report has schema_version {version!r}. Upgrade hubscan.")
        try:
            return adapter().validate_python(_with_nan(values))
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise UsageError(
                f"The report is damaged ({place}: {first['msg']}). Scan the model again."
            ) from None

    def without_pictures(self) -> "Report":
        """A copy that gives away neither a working trigger nor any reference image."""
        return replace(self, findings=tuple(replace(f, picture=None) for f in self.findings))

    def fails(self, fail_on: FailOn = "inconclusive") -> bool:
        """Whether a gate should stop this model. "inconclusive" includes "flagged"."""
        return self.verdict in failing_verdicts(fail_on) and self.acceptance is None

    def raise_for_verdict(self, fail_on: FailOn = "inconclusive") -> None:
        """Raises VerdictError, which carries this report, if a gate should stop the model."""
        if self.fails(fail_on):
            message = " ".join([f"{self.model.name}: {verdict_line(self)}", *self.reasons])
            raise VerdictError(printable(message), self)

    def __repr__(self) -> str:
        return f"<Report on {self.model.name!r}: {self.verdict}, targets={self.targets}>"

    def __str__(self) -> str:
        return text(self)

    def _repr_html_(self) -> str:
        from hubscan.report.formats.html import fragment

        return fragment(self)


def failing_verdicts(fail_on: FailOn) -> tuple[str, ...]:
    if fail_on not in FAILING:
        raise UsageError(f"fail_on is {fail_on!r}. Use one of {', '.join(FAILING)}.")
    return FAILING[fail_on]


def _with_nan(values: dict[str, Any]) -> dict[str, Any]:
    """JSON has null where a measurement of a search or a finding was not finite."""
    lists = {key: values[key] for key in ("searches", "findings") if type(values.get(key)) is list}
    return values | {
        key: [
            item | {name: math.nan for name in MEASURES if item.get(name, 0) is None}
            if isinstance(item, dict)
            else item
            for item in items
        ]
        for key, items in lists.items()
    }


@cache
def adapter() -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(Report)
