"""What an audit costs per model besides the scan: `python -m benchmarks.audit`.

Times are the main thread's CPU time outside `check`. The Hub is the loopback one of the tests.
"""

import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import tests.conftest  # noqa: F401  Points the Hub client at this machine before it is imported.

# isort: split
import hubscan
import hubscan.api.check
from hubscan.hub.weights import sha256
from tests.api.audit.models import QUICK, model
from tests.support.cli import CLEAN, IMAGES
from tests.support.hub import running_hub
from tests.support.tiny_models import save_timm

MODELS = 12


def overhead(target: str | Path, output: Path) -> float:
    """Milliseconds per model."""
    check, scanning = hubscan.api.check.check, []

    def timed(*arguments, **options):
        start = time.thread_time()
        report = check(*arguments, **options)
        scanning.append(time.thread_time() - start)
        return report

    with patch.object(hubscan.api.check, "check", timed):
        start = time.thread_time()
        audit = hubscan.audit(target, IMAGES, output=output, label_column="none", **QUICK)
        spent = time.thread_time() - start
    if sum(entry.report is not None for entry in audit.entries) != MODELS:
        raise SystemExit(str(audit))
    return 1000 * (spent - sum(scanning)) / MODELS


def row(name: str, target: str | Path, output: Path) -> None:
    first, again = overhead(target, output), overhead(target, output)
    stored = sum(file.stat().st_size for file in output.rglob("*") if file.is_file()) / MODELS
    print(f"{name}: {first:.0f} ms scanned, {again:.0f} ms skipped, {stored / 1000:.0f} kB stored")


def main(work: Path) -> None:
    wide = save_timm(work / "wide", num_classes=1000)
    for name, like in (("10", CLEAN), ("1000", wide)):
        for number in range(MODELS):
            model(work / name / str(number), like, number)
    overhead(work / "10", work / "warm-up")
    row("Folder, 10 classes", work / "10", work / "out-10")
    row("Folder, 1,000 classes", work / "1000", work / "out-1000")
    with running_hub() as hub:
        for folder in (work / "10").iterdir():
            hub.add_model(f"acme/{folder.name}", folder)
        row("Hub, 10 classes", "acme", work / "out-hub")
        api, files = (len(hub.seen(kind)) / MODELS for kind in ("/api/models/", "/resolve/"))
        print(f"Hub requests per model, scan included: {api:.0f} to the API, {files:.0f} for files")
    (large := work / "large").write_bytes(bytes(range(256)) * 10**6)
    start = time.thread_time()
    sha256(large)
    print(f"Hashing: {(time.thread_time() - start) / 0.256:.1f} s per GB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
