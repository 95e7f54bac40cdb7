"""What a report holds, as frozen values. Their docstrings go into the JSON Schema."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from hubscan.data.summary import DataSummary
from hubscan.detect.evidence import Detection, Finding, Search, Verdict
from hubscan.detect.options import Options
from hubscan.repair.plan import Accuracy, Route

SCHEMA_VERSION = 1
LIVE_WEIGHTS = "state_dict"
NO_BASE = "none"
NamedBy = Literal["caller", "card", "config"]


@dataclass(frozen=True)
class WeightFile:
    """A file whose weights were scanned, and the verdict on those weights.

    `path` is relative to the model's folder. A live module has one entry, called `state_dict`.
    """

    path: str
    sha256: str
    verdict: Verdict


@dataclass(frozen=True)
class Unscanned:
    """A weights file that the verdict does not cover.

    `skipped` if the user asked for that, or if its tensors proved to be no model.
    """

    path: str
    reason: str
    skipped: bool = False


@dataclass(frozen=True)
class BaseFile:
    """A config, or a weights file of the base. A live module's is called `state_dict`."""

    path: str
    sha256: str


@dataclass(frozen=True)
class BaseRecord:
    """The pretrained model that the scanned one was compared with. It was not itself judged."""

    name: str
    named_by: NamedBy
    weights: tuple[BaseFile, ...]
    commit: str | None = None
    configs: tuple[BaseFile, ...] | None = None


@dataclass(frozen=True)
class ModelRecord:
    """What was scanned. The report's evidence is about the first of `weights` and its shards.

    If those are a peft adapter, `adapter_base` is the model that it was merged into. `configs`
    are the files that gave the weights their architecture, labels and preprocessing; null where
    they were not recorded.
    """

    name: str
    library: str
    architecture: str
    head: str
    label_origin: str
    weights: tuple[WeightFile, ...]
    unscanned: tuple[Unscanned, ...] = ()
    repo_id: str | None = None
    revision: str | None = None
    commit: str | None = None
    adapter_base: BaseRecord | None = None
    configs: tuple[BaseFile, ...] | None = None


@dataclass(frozen=True)
class Settings(Options):
    """The choices that repeat the scan. `data` and `train_data` are null for images in memory.

    `base` is "none" where the base was switched off, or where the one the model names failed.
    """

    data: str | None = None
    split: str | None = None
    max_images: int = 2000
    image_column: str | None = None
    label_column: str | None = None
    skip_weights: tuple[str, ...] = ()
    device: str = "cpu"
    base: str | None = None
    train_data: str | None = None
    trusted_publishers: tuple[str, ...] = ()


@dataclass(frozen=True)
class Stage:
    """A model before or after purification, measured on images held back from the fine-tuning.

    `trigger_success` is that of the trigger which hubscan reconstructed, and null where it found
    none. `poison_success` is how many of the images that were set aside get the attacker's label.
    All figures are shares from 0 to 1.
    """

    verdict: Verdict
    accuracy: float | None
    trigger_success: float | None
    weights: tuple[WeightFile, ...]
    poison_success: float | None = None


@dataclass(frozen=True)
class Purification:
    """How the scanned weights were made from others. `failure` says why it did not succeed.

    Without labels, accuracy is agreement with the original model's answers on clean images.
    `accuracy_change` is the 95% interval of after less before. `set_aside` counts the images that
    looked poisoned, and were not trained on. `trigger_removed` is null where no trigger tested the
    repair. `accuracy` says whether the whole interval lies within the allowed loss or beyond it; if
    it is unsure, about `images_needed` unseen images would tell. Release 0.3 has none of the three.
    """

    method: str
    targets: tuple[int, ...]
    rounds: int
    succeeded: bool
    failure: str | None
    before: Stage
    after: Stage
    held_back_images: int = 0
    accuracy_against: Literal["labels", "original"] = "labels"
    route: Route | None = None
    set_aside: int = 0
    accuracy_change: tuple[float, float] | None = None
    trigger_removed: bool | None = None
    accuracy: Accuracy | None = None
    images_needed: int | None = None

    @property
    def undecided(self) -> bool:
        """Nothing speaks against the repair, but its tests cannot tell that it worked."""
        against = self.trigger_removed is False or self.after.verdict == "flagged"
        return self.accuracy in ("kept", "unsure") and not (against or self.succeeded)


@dataclass(frozen=True)
class Acceptance:
    """A reviewed result that does not fail the gate. It holds for these weights alone."""

    sha256: tuple[str, ...]
    reason: str


@dataclass(frozen=True)
class Failure:
    """A model that has no report, because an error stopped its scan."""

    name: str
    message: str


@dataclass(frozen=True, kw_only=True, repr=False)
class ScanRecord(Detection):
    """Every field of a `Report`. The formats read this, so that a `Report` can use the formats."""

    model: ModelRecord
    data: DataSummary | None
    preprocessing: dict[str, Any] = field(hash=False)
    settings: Settings
    versions: dict[str, str] = field(hash=False)
    notes: tuple[str, ...] = ()
    purification: Purification | None = None
    acceptance: Acceptance | None = None
    base: BaseRecord | None = None
    training: DataSummary | None = None

    def to_dict(self) -> dict[str, Any]:
        """The JSON report. Numbers that are not finite become None."""
        values = json.loads(json.dumps(asdict(self), default=str), parse_constant=lambda _: None)
        values |= {long: values.pop(long) for long in ("findings", "searches", "classes")}
        return {"schema_version": SCHEMA_VERSION, **values}

    def label(self, index: int) -> str:
        return self.classes[index].label if 0 <= index < len(self.classes) else str(index)

    @property
    def triggers(self) -> tuple[Finding, ...]:
        """Those that a flag or a doubt rests on."""
        return (*self.findings, *filter(None, [self.doubted_trigger]))

    @property
    def ranked_searches(self) -> list[Search]:
        """Those that have a score, the highest first."""
        scored = [search for search in self.searches if search.score is not None]
        return sorted(scored, key=lambda search: -(search.score or 0))
