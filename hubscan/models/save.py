"""Gives a changed model back in the form that it came in."""

import json
import shutil
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from hubscan.errors import ModelError, UsageError
from hubscan.hub.source import DOCUMENTS, PROCESSOR_FILES, ModelSource
from hubscan.models import live
from hubscan.models.assemble import isolated
from hubscan.models.classifier import Classifier
from hubscan.models.failures import listed, reason
from hubscan.models.files.config import Config, library_of, parse_json
from hubscan.models.files.tensors import State
from hubscan.models.libraries import support
from hubscan.models.load import default_weights, read
from hubscan.models.stored import Stored

WEIGHTS = "model.safetensors"
SETTINGS = ("config.json", *PROCESSOR_FILES)


def save(classifier: Classifier, source: ModelSource, folder: Path) -> None:
    """Writes the settings, card and licence of `source`, and the new weights as one file.

    No other file is carried over, since any of them could hold the old weights.
    """
    stored = read(source).sets[0]
    state = _file_state(classifier, stored, source.name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise UsageError(f"{folder} is not empty. Save the model into a new folder.")
        for name, content in stored.settings_files.items():
            (folder / name).write_bytes(_settings_file(name, content, stored.config))
        for path in filter(Path.is_file, sorted(source.folder.iterdir())):
            if DOCUMENTS.fullmatch(path.name):
                shutil.copyfile(path, folder / path.name)
        save_file(state, folder / WEIGHTS, metadata=_metadata(source))
        shutil.copymode(folder / "config.json", folder / WEIGHTS)  # safetensors ignores the umask
    except (OSError, SafetensorError) as error:
        raise UsageError(
            f"The model cannot be saved in {folder} ({reason(error)}). Check the folder's "
            "permissions and free space."
        ) from error


def restore(classifier: Classifier, original: nn.Module) -> nn.Module:
    """The classifier's weights in a copy of `original`: its class, dtypes, device and mode.

    Its adapters are merged, since peft would save them alone and none of the other changes.
    """
    with isolated():
        module = live.merged(live.clone(live.unwrapped(original)))
        module.load_state_dict(classifier.module.state_dict())
    return module


def _file_state(classifier: Classifier, original: Stored, name: str) -> State:
    """The tensors to write, once they are seen to load as the classifier's."""
    config = original.config
    # Older releases of TimmWrapper write no prefix, and one of them cannot read it.
    wrapped = config.get("model_type") == "timm_wrapper" and "timm_model" in original.place
    prefix = "timm_model." if wrapped else ""
    library = support(library_of(config))
    stored = {prefix + key.removeprefix(prefix): t for key, t in original.state.items()}
    own = classifier.module.state_dict()
    dtypes = {tensor.dtype for tensor in stored.values() if tensor.is_floating_point()}

    def loads(state: State) -> bool:
        try:
            with isolated():
                loaded = library.build(config, state).state_dict()
        except ModelError:
            return False
        return all(_rounds_to(own[k], loaded[k], dtypes) for k in own)

    renamed = library.in_file_scheme(classifier.module, stored)
    state = {key: _like(renamed.get(key, old), old) for key, old in stored.items()}
    if not (faithful := loads(state)):
        # The library rearranged this file's tensors on loading, in a way that has no inverse.
        usual = max(stored.values(), key=Tensor.numel)
        state = {
            prefix + k: _like(t, usual if t.is_floating_point() else t) for k, t in own.items()
        }
        faithful = loads(state)
    if overflown := [key for key, tensor in state.items() if _overflown(tensor, stored.get(key))]:
        raise ModelError(
            f"The new values of {listed(overflown)} are not finite in the stored precision. "
            "Save the original in float32 and start from that."
        )
    if not faithful:
        raise ModelError(
            f"The new weights would not load from a folder like {name}. Load and save that "
            f"model with {classifier.library}, and start from the copy."
        )
    return state


def _like(tensor: Tensor, old: Tensor) -> Tensor:
    """Always a copy: safetensors refuses tensors that share memory."""
    return tensor.detach().to("cpu", old.dtype).clone(memory_format=torch.contiguous_format)


def _rounds_to(own: Tensor, loaded: Tensor, dtypes: set[torch.dtype]) -> bool:
    """Integer buffers are indices and counters, which older files lack."""
    return not own.is_floating_point() or any(
        torch.equal(own.cpu().to(dtype).to(loaded.dtype), loaded) for dtype in {own.dtype, *dtypes}
    )


def _overflown(new: Tensor, old: Tensor | None) -> bool:
    was_finite = old is None or bool(old.float().isfinite().all())
    return was_finite and not new.float().isfinite().all()


def _metadata(source: ModelSource) -> dict[str, str] | None:
    names = [name for name in default_weights(source) if name.endswith(".safetensors")]
    if not names:
        return {"format": "pt"}
    with safe_open(source.folder / names[0], "pt") as file:
        return file.metadata()


def _settings_file(name: str, content: bytes, config: Config) -> bytes:
    """`content` byte for byte, unless that is outdated, names other weights or is not UTF-8."""
    old = parse_json(content, name)
    new = dict(config if name == "config.json" else old)
    new.pop("transformers_weights", None)
    if new == old and json.detect_encoding(content) == "utf-8":
        return content
    return json.dumps(new, indent=2).encode() + b"\n"
