"""Runs the scans on a Ray cluster. Only this process touches the audit folder."""

import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from huggingface_hub import constants, get_token

from hubscan.api.auditing.node import Sent, scan_on_node
from hubscan.api.auditing.parcel import Files, pack
from hubscan.api.auditing.plan import Task
from hubscan.api.auditing.scan import Order, Outcome, attempt
from hubscan.errors import DataError, UsageError
from hubscan.version import __version__

RETRIES = 3
POLL_SECONDS = 5


def resource_for(ray: Any, device: str | None) -> str:
    """What each scan reserves one of."""
    wanted, has_gpus = str(device or "auto").strip().lower(), "GPU" in ray.cluster_resources()
    if wanted not in ("auto", "cpu", "cuda"):
        raise UsageError(f"With --ray the device is auto, cpu or cuda, not {str(device)!r}.")
    if wanted == "cuda" and not has_gpus:
        raise UsageError("The Ray cluster has no GPU. Leave the device on auto.")
    return "GPU" if has_gpus and wanted != "cpu" else "CPU"


def scan_on_cluster(
    ray: Any, resource: str, tasks: list[Task], order: Order, data: Files | None
) -> Iterator[tuple[Task, Outcome]]:
    """Ray repeats a scan whose worker or node dies. Models are sent only just ahead of need."""
    if not tasks:
        return
    remote = ray.remote(scan_on_node).options(
        num_cpus=1,
        num_gpus=int(resource == "GPU"),
        max_retries=RETRIES,
        # The token must go to the Hub that it is for, whatever a node has been set up with.
        runtime_env={"env_vars": {"HF_ENDPOINT": constants.ENDPOINT}},
    )
    options = order.options | {"device": "cuda" if resource == "GPU" else "cpu"}
    order = replace(order, options=options, token=order.token or get_token())
    if isinstance(images := attempt(partial(_send, ray, data), order.token), str):
        raise DataError(f"The images cannot be sent to the cluster. {images}")
    waiting, running = deque(tasks), dict[Any, Task]()
    while waiting or running:
        if not (slots := int(ray.cluster_resources().get(resource, 0))):
            warnings.warn(f"The Ray cluster has no {resource}. Waiting for a node.", stacklevel=1)
        while waiting and len(running) <= 2 * slots:
            task = waiting.popleft()
            sent = attempt(partial(_send, ray, task.contents.files), order.token)
            if isinstance(sent, str):
                yield task, sent
            else:
                running[remote.remote(__version__, task.model, order, sent, images)] = task
        for result in ray.wait(list(running), timeout=POLL_SECONDS)[0]:
            yield running.pop(result), _outcome(ray, result)


def _send(ray: Any, files: Files | None) -> Sent | None:
    return files and Sent([ray.put(chunk) for chunk in pack(files)], files.top, files.entry)


def _outcome(ray: Any, result: Any) -> Outcome:
    errors = ray.exceptions
    try:
        return ray.get(result)
    except (errors.WorkerCrashedError, errors.NodeDiedError, errors.OutOfMemoryError):
        return (
            "Its worker died in every attempt to scan it, perhaps for lack of memory. Run the "
            "audit again with fewer CPUs on each node, or try `hubscan check` on it."
        )
    except errors.RayError as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[-1][:300].rstrip(".")
        return f"Ray could not run the scan ({cause}). Every node needs this version of hubscan."
