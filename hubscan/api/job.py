"""What a caller asked for, checked before any long work."""

import logging
import os
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hubscan.api.keywords import HINTS
from hubscan.api.torch_settings import stock_settings
from hubscan.errors import UsageError
from hubscan.models.assemble import isolated
from hubscan.models.device import pick_device
from hubscan.report.records import NO_BASE, Settings


@dataclass(frozen=True, eq=False)
class Job:
    """`settings` go into the report. `hints` describe a live module.

    `data`, `train_data` and `base` are as the caller gave them. A base that the scan would not use
    is None.
    """

    data: Any
    settings: Settings
    revision: str | None = None
    token: str | None = field(default=None, repr=False)
    hints: Mapping[str, Any] = field(default_factory=dict)
    base: Any = field(default=None, repr=False)
    adapter_base: str | None = None
    """The caller's base under any method, for an adapter whose own is not found."""
    train_data: Any = field(default=None, repr=False)

    @property
    def wants_base(self) -> bool:
        return self.settings.method != "latent" and self.settings.base != NO_BASE

    def on(self, data: Any) -> "Job":
        """The same on other images, in their default split."""
        settings = replace(self.settings, data=_name(data), split=None)
        return replace(self, data=data, settings=settings)


def make_job(
    data: Any = None, *, revision: str | None = None, token: str | None = None, **options: Any
) -> Job:
    """Takes the keyword arguments of `check`."""
    hints = {name: value for name in HINTS if (value := options.pop(name, None)) is not None}
    options = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
    for name in ("skip_weights", "trusted_publishers"):
        given = options.get(name, ())
        options[name] = (given,) if isinstance(given, str) else tuple(given)
    base, train_data = options.pop("base", None), options.pop("train_data", None)
    switched_off = isinstance(base, str) and base.strip().lower() == NO_BASE
    adapter_base = None if switched_off else _name(base)
    if base is not None and not switched_off and options.get("method") == "latent":
        logging.getLogger("hubscan").warning(
            "base has no effect with the latent method, but as the base of an adapter."
        )
        base = None
    settings = Settings(
        data=_name(data),
        base=NO_BASE if switched_off else _name(base),
        device=str(pick_device(options.pop("device", None))),
        train_data=_name(train_data),
        **options,
    )
    if not (isinstance(settings.max_images, int) and settings.max_images > 0):
        raise UsageError(f"max_images is {settings.max_images!r}. Give a whole number above 0.")
    if settings.alpha is not None and settings.method != "latent":
        logging.getLogger("hubscan").warning("alpha has no effect without the latent method.")
    base = None if switched_off else base
    return Job(data, settings, revision, token, hints, base, adapter_base, train_data)


def _name(given: Any) -> str | None:
    return os.fspath(given) if isinstance(given, str | os.PathLike) else None


@contextmanager
def undisturbed() -> Iterator[None]:
    """Runs alike whatever the caller's torch settings, and restores them and every random state."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with stock_settings(), isolated():
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
