"""Joins a Ray cluster that is already running. hubscan never starts one."""

import logging
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hubscan.errors import UsageError
from hubscan.models.failures import reason

ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>\d{1,5})")
CONNECT_SECONDS = 10
# Read once, on import. With "0", Ray takes a loopback address as it is. Otherwise it opens a socket
# towards a public DNS server to learn the machine's own. Other addresses work either way.
FIND_OWN_ADDRESS = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"


@contextmanager
def joined(address: str) -> Iterator[Any]:
    """Yields the `ray` module. A connection that the caller already has is used and left open."""
    # Given "local" or nothing, Ray would start a cluster of its own, with a dashboard.
    if not (parts := ADDRESS.fullmatch(address)) or int(parts["port"]) > 65535:
        raise UsageError(
            f"--ray is {address!r}. Give the head of a running cluster as HOST:PORT, such as "
            "127.0.0.1:6379."
        )
    ray = import_ray()
    if ray.is_initialized():
        yield ray
        return
    try:
        # Ray itself would keep trying for minutes.
        place = parts["host"].strip("[]"), int(parts["port"])
        socket.create_connection(place, CONNECT_SECONDS).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:
        ray.shutdown()
        raise UsageError(
            f"The Ray cluster at {address} cannot be joined ({reason(error)}). Check the address, "
            "and run the audit on one of its nodes."
        ) from None
    try:
        yield ray
    finally:
        ray.shutdown()


def import_ray() -> Any:
    unset = FIND_OWN_ADDRESS not in os.environ
    os.environ.setdefault(FIND_OWN_ADDRESS, "0")
    try:
        import ray
    except ImportError:
        raise UsageError("--ray needs Ray. Install hubscan with its `ray` extra.") from None
    finally:
        if unset:
            del os.environ[FIND_OWN_ADDRESS]
    return ray
