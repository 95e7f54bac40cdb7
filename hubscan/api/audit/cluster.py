"""Runs the scans on a Ray cluster that is already up. hubscan never starts one.

Ray ends its driver's process with status 1, which means "flagged", when the cluster is lost. So
the driver is a child process, and only this one touches the audit folder.
"""

import os
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import IO, Any, cast

from huggingface_hub import constants, get_token

from hubscan.api.audit.parcel import Files
from hubscan.api.audit.plan import Task
from hubscan.api.audit.scan import Order, Outcome
from hubscan.errors import HubscanError, UsageError
from hubscan.version import __version__

ADDRESS = re.compile(r"([\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>\d{1,5})")
DRIVER_SETTINGS = {
    # Otherwise Ray opens a socket towards a public DNS server to learn the machine's address, and
    # puts that in place of a loopback one. A head at any other address is joined either way.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}


class Cluster:
    def __init__(self, address: str, driver: "subprocess.Popen[bytes]") -> None:
        self._address = address
        self._to, self._from = cast(IO[bytes], driver.stdin), cast(IO[bytes], driver.stdout)

    def scan(
        self, tasks: list[Task], order: Order, data: Files | None
    ) -> Iterator[tuple[Task, Outcome]]:
        if tasks:
            order = replace(order, token=order.token or get_token())
            self.send(([(task.model, task.contents.files) for task in tasks], order, data))
        for _ in tasks:
            number, outcome = self.receive()
            yield tasks[number], outcome

    def send(self, message: Any) -> None:
        with suppress(BrokenPipeError):  # The next `receive` tells why.
            pickle.dump(message, self._to)
            self._to.flush()

    def receive(self) -> Any:
        try:
            while isinstance(message := pickle.load(self._from), Warning):
                warnings.warn(message, stacklevel=1)
        except (EOFError, pickle.UnpicklingError):
            raise HubscanError(
                f"The Ray cluster at {self._address} was lost. Finished scans are kept: check the "
                "cluster, and run the audit again."
            ) from None
        if isinstance(message, HubscanError):
            raise message
        return message


@contextmanager
def joined(address: str, device: str | None) -> Iterator[Cluster]:
    # Given "local" or nothing, Ray would start a cluster of its own, with a dashboard.
    if not (parts := ADDRESS.fullmatch(address)) or int(parts["port"]) > 65535:
        raise UsageError(
            f"--ray is {address!r}. Give the head of a running cluster as HOST:PORT, such as "
            "127.0.0.1:6379."
        )
    if (wanted := str(device or "auto").strip().lower()) not in ("auto", "cpu", "cuda"):
        raise UsageError(f"With --ray the device is auto, cpu or cuda, not {str(device)!r}.")
    if not find_spec("ray"):
        raise UsageError("--ray needs Ray. Install hubscan with its `ray` extra.")
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    # Workers import from the driver's working directory, and this one may be a model's folder.
    with tempfile.TemporaryDirectory(prefix="hubscan-driver-") as empty:
        driver = subprocess.Popen(
            [sys.executable, "-m", "hubscan.api.audit.driver"],
            cwd=empty,
            env=os.environ | DRIVER_SETTINGS | {"PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        try:
            cluster = Cluster(address, driver)
            cluster.send((address, wanted, __version__, constants.ENDPOINT))
            cluster.receive()
            yield cluster
        finally:
            driver.kill()
            driver.communicate()
