"""What a model says of the base that it was fine-tuned from. Its publisher may have made it up."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from hubscan.hub.model_source import ModelSource
from hubscan.hub.source import read_card_names
from hubscan.hub.weights import TIMM_ORDER, peek

MODEL_ID = re.compile(r"\w[\w.-]{0,95}/\w[\w.-]{0,95}(@\w[\w.-]{0,95})?", re.ASCII)
# Trainer's own folders, as in `out/checkpoint-500`, are spelled like a Hub id.
CHECKPOINT = re.compile(r".*/checkpoint-\d+")
MOST_HINTS = 3
# The accounts that publish the pretrained models that most fine-tunes start from.
WELL_KNOWN = ("apple", "facebook", "google", "microsoft", "nvidia", "openai", "timm")


@dataclass(frozen=True)
class Hint:
    """`name` is a Hub id. `registered` if it comes from hubscan's or timm's own list of bases."""

    name: str
    place: Literal["card", "config"]
    file: str = ""
    registered: bool = False

    @property
    def address(self) -> str:
        """Always on the Hub: a stranger's card must not make hubscan read a local folder."""
        return f"hf://models/{self.name}/{self.file}".rstrip("/")

    @property
    def publisher(self) -> str:
        return self.name.partition("/")[0].lower()

    def is_trusted(self, publishers: Iterable[str]) -> bool:
        """A false base can vouch for a backdoor. `publishers` add to the well-known ones."""
        return self.registered or self.publisher in (*WELL_KNOWN, *map(str.lower, publishers))


def base_hints(source: ModelSource) -> list[Hint]:
    """The card's first, then the config's. Never the model's own repo."""
    hints = [Hint(name, "card") for name in read_card_names(source, "base_model")]
    for file in ("adapter_config.json", "config.json"):
        hints += config_hints(peek(source.folder / file))
    return usable(hints, source.repo_id)


def config_hints(config: Mapping[str, Any]) -> Iterator[Hint]:
    """Reads the config of an adapter, a transformers model or a timm model."""
    timm = found if isinstance(found := config.get("pretrained_cfg"), Mapping) else {}
    architecture, tag = config.get("architecture") or timm.get("architecture"), timm.get("tag")
    if isinstance(architecture, str) and tag and (hint := registered_in_timm(architecture, tag)):
        yield hint
    names = config.get("base_model_name_or_path"), config.get("_name_or_path")
    for name in (*names, timm.get("hf_hub_id")):
        if isinstance(name, str):
            yield Hint(name, "config")


def registered_in_timm(architecture: str, tag: str | None = None) -> Hint | None:
    """Where timm takes these weights from. Without `tag`, the architecture's default ones."""
    import timm

    try:
        found = timm.get_pretrained_cfg(f"{architecture}.{tag}" if tag else architecture)
    except RuntimeError:  # a tag of a later release
        return Hint(f"timm/{architecture}.{tag}", "config")
    if not (found and found.hf_hub_id):
        return None
    # Among the usual names a loader prefers the safetensors file, which may be all that is cached.
    file = "" if found.hf_hub_filename in (None, *TIMM_ORDER) else found.hf_hub_filename
    return Hint(found.hf_hub_id, "config", file, registered=True)


def usable(hints: Iterable[Hint], own_id: str | None = None) -> list[Hint]:
    """Drops revisions: anyone can put a commit into any repo, by opening a pull request."""
    kept: dict[str, Hint] = {}
    for hint in hints:
        is_id = MODEL_ID.fullmatch(hint.name) and not CHECKPOINT.fullmatch(hint.name)
        name = hint.name.partition("@")[0]
        is_new = hint.registered or name.lower() not in kept
        if is_id and is_new and name.lower() != (own_id or "").lower():
            kept[name.lower()] = replace(hint, name=name)
    return list(kept.values())[:MOST_HINTS]
