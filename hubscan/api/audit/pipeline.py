"""Scans every image classifier of a Hub account or a folder tree."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hubscan import progress
from hubscan.api.audit import contents
from hubscan.api.audit.cluster import joined
from hubscan.api.audit.find import find
from hubscan.api.audit.folder import check_place, opened
from hubscan.api.audit.local import scan_here
from hubscan.api.audit.plan import Plan
from hubscan.api.audit.recorder import Hooks, Recorder
from hubscan.api.audit.result import Audit
from hubscan.api.audit.scan import Order, within_rate_limit
from hubscan.api.base import address_of, fetch_named
from hubscan.api.job import Job, make_job
from hubscan.api.keywords import SCAN, takes
from hubscan.api.subject import file_hashes
from hubscan.errors import UsageError
from hubscan.hub.model_source import ModelSource
from hubscan.models.load import default_weights

Place = str | os.PathLike[str]


@takes(SCAN)
def audit(
    target: Place,
    data: Place | None = None,
    *,
    output: Place,
    ray: str | None = None,
    **options: Any,
) -> Audit:
    """Writes a report per model and an index into the folder `output`, and returns the index.

    `target` is a folder, or a Hub user or organisation. `data` is a Hub dataset id or a path, and
    serves every model; without it each uses the dataset on its card. `ray` is the HOST:PORT of a
    running Ray cluster. The other options are those of `check`.

    Scans that `output` already holds are not repeated. A model that cannot be judged becomes an
    entry with the verdict "error". HubscanError is raised only where the whole audit cannot go on.
    """
    token = options.pop("token", None)
    return run_audit(target, data, output, ray, token, options, Hooks())


def run_audit(
    target: Place,
    data: Place | None,
    output: Place,
    address: str | None,
    token: str | None,
    options: dict[str, Any],
    hooks: Hooks,
) -> Audit:
    job = make_job(data, token=token, **options | ({} if address is None else {"device": "cpu"}))
    path = Path(os.path.expanduser(output))
    check_place(path)
    with ExitStack() as stack:
        ray = (
            None if address is None else stack.enter_context(joined(address, options.get("device")))
        )
        found = within_rate_limit(lambda: find(target, token))
        images = _images(job, path)
        base = _base(job, on_cluster=ray is not None)
        options = options | ({"base": address_of(base)} if base else {})
        folder = stack.enter_context(opened(path))
        recorder = Recorder(os.fspath(target), found, folder, hooks)
        plan = Plan(job, images, _identity(base) if base else None, folder, recorder)
        order = Order(images.address if images else None, options, token)
        try:
            tasks = plan.tasks(found.models)
            recorder.drop_stale_reports()
            recorder.write_index()
            if ray:
                scans = ray.scan(tasks, order, images.files if images else None)
            else:
                scans = scan_here(tasks, order, folder, before_risk=recorder.write_index)
            with progress.task("Scanning models", len(tasks)) as advance:
                for task, outcome in scans:
                    plan.finish(task, outcome)
                    recorder.write_index_if_due()
                    advance(1)
        finally:
            result = recorder.write_index()
    return result


def _images(job: Job, output: Path) -> contents.DataContents | None:
    if job.data is None:
        return None
    if job.settings.data is None:
        raise UsageError(
            f"The data is a {type(job.data).__name__}. An audit takes a Hub dataset id or a path."
        )
    images = within_rate_limit(lambda: contents.of_data(job.data, job.settings, job.token))
    files = images.files
    whole_folder = files and (not files.entry or len(files.names) > 1)
    if files and whole_folder and output.resolve().is_relative_to(files.root.resolve()):
        raise UsageError(f"{output} lies among the reference images. Choose another --output.")
    return images


def _base(job: Job, *, on_cluster: bool) -> ModelSource | None:
    """Fetched once, so that a mistake is one error and every scan gets the same commit."""
    if job.base is None:
        return None
    base = within_rate_limit(lambda: fetch_named(job))
    if not isinstance(base, ModelSource):
        raise UsageError("The base is a live module. An audit takes a Hub id or a path.")
    if on_cluster and base.repo_id is None:
        raise UsageError("A cluster's nodes cannot read a base on this disk. Give a Hub id.")
    return base


def _identity(base: ModelSource) -> str:
    return contents.digest(file_hashes(base, default_weights(base)))
