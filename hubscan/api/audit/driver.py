"""The process that talks to Ray. It exchanges pickles with cluster.py on its standard streams."""

import logging
import os
import pickle
import socket
import sys
import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import ray
from ray import exceptions

from hubscan.api.audit.find import Model
from hubscan.api.audit.node import Sent, scan_on_node
from hubscan.api.audit.parcel import Files, pack
from hubscan.api.audit.scan import Order, Outcome, attempt
from hubscan.errors import DataError, HubscanError, UsageError
from hubscan.models.failures import reason

RETRIES = 3
CONNECT_SECONDS = 10
POLL_SECONDS = 5


def main() -> None:
    with os.fdopen(os.dup(1), "wb") as parent:
        os.dup2(2, 1)  # Ray prints.
        try:
            for message in _conversation():
                pickle.dump(message, parent)
                parent.flush()
        except HubscanError as error:
            pickle.dump(error, parent)
        except EOFError:
            pass  # The parent was killed before it had any work to send.


def _conversation() -> Iterator[Any]:
    address, device, version, endpoint = pickle.load(sys.stdin.buffer)
    _join(address)
    gpu = device != "cpu" and "GPU" in ray.cluster_resources()
    if device == "cuda" and not gpu:
        raise UsageError("The Ray cluster has no GPU. Leave the device on auto.")
    yield "joined"
    models, order, data = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    remote = remote_scan(gpu, endpoint)
    order = replace(order, options=order.options | {"device": "cuda" if gpu else "cpu"})
    yield from _scans(partial(remote.remote, version), "GPU" if gpu else "CPU", models, order, data)


def remote_scan(gpu: bool, endpoint: str) -> Any:
    """Ray frees a worker's GPU memory after a task only if `num_gpus` is given here, at once."""
    return ray.remote(
        num_cpus=1,
        num_gpus=int(gpu),
        max_retries=RETRIES,
        # The token must go to the Hub that it is for, whatever a node has been set up with.
        runtime_env={"env_vars": {"HF_ENDPOINT": endpoint}},
    )(scan_on_node)


def _join(address: str) -> None:
    host, _, port = address.rpartition(":")
    try:
        # Ray itself would keep trying for minutes.
        socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:
        remedy = "Check the address, and run the audit on one of its nodes."
        if "authentication" in f"{type(error).__name__} {error}".lower():
            remedy = "Set RAY_AUTH_MODE and RAY_AUTH_TOKEN as they are on its nodes."
        raise UsageError(
            f"The Ray cluster at {address} cannot be joined ({reason(error)}). {remedy}"
        ) from None


def _end_with_parent() -> None:
    """Ray stops the scans of a driver that has gone."""
    os.read(0, 1)
    os._exit(0)


def _scans(
    start: Any,
    resource: str,
    models: list[tuple[Model, Files | None]],
    order: Order,
    data: Files | None,
) -> Iterator[tuple[int, Outcome] | Warning]:
    """Ray repeats a scan whose worker or node dies. Models are sent only just ahead of need."""
    if isinstance(images := attempt(partial(_send, data), order.token), str):
        raise DataError(f"The images cannot be sent to the cluster. {images}")
    waiting, running = deque(enumerate(models)), dict[Any, int]()
    while waiting or running:
        if not (slots := int(ray.cluster_resources().get(resource, 0))):
            yield RuntimeWarning(f"The Ray cluster has no {resource}. Waiting for a node.")
        while waiting and len(running) <= 2 * slots:
            number, (model, files) = waiting.popleft()
            if isinstance(weights := attempt(partial(_send, files), order.token), str):
                yield number, weights
            else:
                running[start(model, order, weights, images)] = number
        for result in ray.wait(list(running), timeout=POLL_SECONDS)[0]:
            yield running.pop(result), _outcome(result)


def _send(files: Files | None) -> Sent | None:
    if files is None:
        return None
    return Sent([ray.put(chunk) for chunk in pack(files)], files.top, files.entry)


def _outcome(result: Any) -> Outcome:
    try:
        return ray.get(result)
    except (exceptions.WorkerCrashedError, exceptions.NodeDiedError, exceptions.OutOfMemoryError):
        return (
            "Its worker died in every attempt to scan it, perhaps for lack of memory. Run the "
            "audit again with fewer CPUs on each node, or try `hubscan check` on it."
        )
    except exceptions.RayError as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[-1][:300].rstrip(".")
        return f"Ray could not run the scan ({cause}). Every node needs this version of hubscan."


if __name__ == "__main__":
    main()
