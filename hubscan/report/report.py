"""The result of a scan, and its JSON form."""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from typing import Any, Literal

from hubscan.data.summary import DataSummary
from hubscan.detect.evidence import Detection
from hubscan.errors import UsageError, VerdictError
from hubscan.report.records import Acceptance, ModelRecord, Purification, Settings

SCHEMA_VERSION = 1
MEASURES = ("size", "control_size", "flip_rate")
WORST_FIRST = ("flagged", "inconclusive", "pass")
FailOn = Literal["flagged", "inconclusive", "never"]
FAILING = {"flagged": ("flagged",), "inconclusive": ("flagged", "inconclusive"), "never": ()}


@dataclass(frozen=True, kw_only=True, repr=False)
class Report(Detection):
    """A verdict on one model, its evidence, and everything needed to repeat the scan.

    `targets` are the flagged class indices, strongest first. `data` is null where the scan ran
    without images. `notes` are warnings that leave the verdict as it is.
    """

    model: ModelRecord
    data: DataSummary | None
    preprocessing: dict[str, Any] = field(hash=False)
    settings: Settings
    versions: dict[str, str] = field(hash=False)
    notes: tuple[str, ...] = ()
    purification: Purification | None = None
    acceptance: Acceptance | None = None

    def to_dict(self) -> dict[str, Any]:
        """The JSON report. Numbers that are not finite become None."""
        values = json.loads(json.dumps(asdict(self), default=str), parse_constant=lambda _: None)
        values |= {long: values.pop(long) for long in ("findings", "searches", "classes")}
        return {"schema_version": SCHEMA_VERSION, **values}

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

    def label(self, index: int) -> str:
        return self.classes[index].label if 0 <= index < len(self.classes) else str(index)

    def without_pictures(self) -> "Report":
        """A copy that gives away neither a working trigger nor any reference image."""
        return replace(self, findings=tuple(replace(f, picture=None) for f in self.findings))

    def fails(self, fail_on: FailOn = "inconclusive") -> bool:
        """Whether a gate should stop this model. "inconclusive" includes "flagged"."""
        return self.verdict in failing_verdicts(fail_on) and self.acceptance is None

    def raise_for_verdict(self, fail_on: FailOn = "inconclusive") -> None:
        """Raises VerdictError, which carries this report, if a gate should stop the model."""
        from hubscan.report.wording import printable, verdict_line

        if self.fails(fail_on):
            message = " ".join([f"{self.model.name}: {verdict_line(self)}", *self.reasons])
            raise VerdictError(printable(message), self)

    def __repr__(self) -> str:
        return f"<Report on {self.model.name!r}: {self.verdict}, targets={self.targets}>"

    def __str__(self) -> str:
        from hubscan.report.formats.text import text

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
