"""The keyword arguments of the verbs. They are the fields of dataclasses, not copies of them."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from typing import Any, ParamSpec, TypeVar

from hubscan.report.records import Settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def defaults_of(kind: type, without: Collection[str] = ()) -> dict[str, Any]:
    return {field.name: field.default for field in fields(kind) if field.name not in without}


SCAN = defaults_of(Settings, without=["data"]) | {"device": None, "token": None}
HINTS = dict.fromkeys(("processor", "mean", "std", "input_size", "labels"))
ONE_MODEL = {"revision": None, **HINTS}


def takes(
    keywords: Mapping[str, Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Spells out a function's `**options`: `help` lists them, and any other is a TypeError."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        kind = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(name, kind, default=value) for name, value in keywords.items()]
        signature = signature.replace(parameters=own + added)

        @functools.wraps(function)
        def verb(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
            for name in options.keys() - signature.parameters.keys():
                raise TypeError(f"{verb.__name__}() got an unexpected keyword argument {name!r}")
            return function(*args, **options)

        verb.__signature__ = signature  # type: ignore[attr-defined]
        return verb

    return decorate
