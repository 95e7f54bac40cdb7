"""What hubscan knows of each library: how it builds a model, names weights and prepares images."""

from importlib import import_module
from typing import Any


def support(library: str) -> Any:
    """The module for timm or transformers. Each takes seconds to import, so only one is."""
    return import_module(f"hubscan.models.libraries.{library}_models")
