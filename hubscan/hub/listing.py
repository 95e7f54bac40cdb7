"""Lists the timm and transformers image classifiers of a Hub user or organisation."""

import re

from huggingface_hub import ModelInfo

from hubscan.errors import HubError, UsageError
from hubscan.hub.client import connect, explained
from hubscan.hub.weights import is_image_adapter

LIBRARIES = {"timm", "transformers", "peft"}


def image_classifiers(owner: str, token: str | None = None) -> dict[str, str | None]:
    """Each repo's id, in order, with the commit of its main branch. Reads every page or raises."""
    # The Hub would answer an empty owner with every model it has.
    if not re.fullmatch(r"\w[\w.-]*", owner, re.ASCII):
        raise UsageError(f"{owner!r} is neither a folder nor the name of a Hub account. Check it.")
    api = connect(token)
    with explained(api, f"the models of {owner}"):
        models = api.list_models(
            author=owner, expand=["sha", "pipeline_tag", "library_name", "tags", "config"]
        )
        found = {model.id: model.sha for model in models if _is_classifier(model)}
    if not found:
        raise HubError(
            f"The Hub lists no timm or transformers image classifier of {owner}. Check the name "
            "and its capitals; private repos need a token."
        )
    return dict(sorted(found.items()))


def _is_classifier(model: ModelInfo) -> bool:
    """Many repos have no card and so no task; there the config or the library decides."""
    libraries = {model.library_name, *(model.tags or ())}
    if "ForImageClassification" in str((model.config or {}).get("architectures")):
        return True
    if model.pipeline_tag == "image-classification":
        return model.library_name is None or bool(libraries & LIBRARIES)
    adapter = (model.config or {}).get("peft")
    is_adapter = isinstance(adapter, dict) and is_image_adapter(adapter)
    return model.pipeline_tag is None and ("timm" in libraries or is_adapter)
