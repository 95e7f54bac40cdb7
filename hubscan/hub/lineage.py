"""What a model says of the base that it was fine-tuned from. Its publisher may have made it up."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from hubscan.hub.cache import is_offline
from hubscan.hub.client import connect, explained
from hubscan.hub.model_source import ModelSource
from hubscan.hub.source import read_card_names
from hubscan.hub.weights import peek

MODEL_ID = re.compile(r"\w[\w.-]{0,95}/\w[\w.-]{0,95}(@\w[\w.-]{0,95})?", re.ASCII)
# Trainer's own folders, as in `out/checkpoint-500`, are spelled like a Hub id.
CHECKPOINT = re.compile(r".*/checkpoint-\d+")
MOST_HINTS = 3
PATIENCE_SECONDS = 5.0


@dataclass(frozen=True)
class Hint:
    """`name` is a Hub id, perhaps with `@revision`."""

    name: str
    place: Literal["card", "config"]

    @property
    def address(self) -> str:
        """Always on the Hub: a stranger's card must not make hubscan read a local folder."""
        return f"hf://models/{self.name}"

    def knock(self, token: str | None) -> None:
        """Raises HubError unless the Hub answers at once. A hint is not worth the usual waits."""
        if not is_offline():
            api, repo_id = connect(token), self.name.partition("@")[0]
            with explained(api, repo_id):
                api.model_info(repo_id, expand=["sha"], timeout=PATIENCE_SECONDS)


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
    tagged = f"timm/{architecture}.{tag}" if architecture and tag else None
    names = config.get("base_model_name_or_path"), config.get("_name_or_path")
    for name in (*names, timm.get("hf_hub_id") or tagged):
        if isinstance(name, str):
            yield Hint(name, "config")


def usable(hints: Iterable[Hint], own_id: str | None = None) -> list[Hint]:
    kept: dict[str, Hint] = {}
    for hint in hints:
        is_id = MODEL_ID.fullmatch(hint.name) and not CHECKPOINT.fullmatch(hint.name)
        if is_id and hint.name.partition("@")[0].lower() != (own_id or "").lower():
            kept.setdefault(hint.name.lower(), hint)
    return list(kept.values())[:MOST_HINTS]
