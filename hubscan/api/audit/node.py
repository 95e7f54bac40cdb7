"""One scan on a node of a Ray cluster, which sees none of the audit's files."""

import platform
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hubscan.api.audit.find import Model
from hubscan.api.audit.parcel import unpack
from hubscan.api.audit.scan import Order, Outcome, scan
from hubscan.report.report import Report
from hubscan.version import __version__


@dataclass(frozen=True)
class Sent:
    """Files in the cluster's object store. A scan opens `top`/`entry`."""

    chunks: list[Any]
    top: str
    entry: str


def scan_on_node(
    version: str, model: Model, order: Order, weights: Sent | None, images: Sent | None
) -> Outcome:
    """The outcome names the files as the user did, and not by where they were unpacked."""
    if version != __version__:
        return (
            f"The node {platform.node()} has hubscan {__version__}, and the audit runs {version}. "
            "Install one version on every node."
        )
    with tempfile.TemporaryDirectory(prefix="hubscan-audit-") as scratch:
        names = {}
        if weights:
            folder = _received(weights, Path(scratch, "model"))
            names[str(folder)], model = model.address, replace(model, folder=folder)
        if images:
            data = str(_received(images, Path(scratch, "data")))
            names[data], order = str(order.data), replace(order, data=data)
        outcome = scan(model, order)
    if isinstance(outcome, str):
        return _renamed(outcome, names)
    return Report.from_dict(_renamed(outcome.to_dict(), names))


def _received(sent: Sent, place: Path) -> Path:
    import ray

    unpack(map(ray.get, sent.chunks), place / sent.top)
    return place / sent.top / sent.entry


def _renamed(value: Any, names: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _renamed(item, names) for key, item in value.items()}
    if isinstance(value, list):
        return [_renamed(item, names) for item in value]
    if isinstance(value, str):
        for here, there in names.items():
            value = value.replace(here, there)
    return value
