"""Reports which of timm's architectures and transformers' classes hubscan can scan.

Every timm architecture is built on the meta device from its config, under hubscan's limits, and
grouped by the layout of its head. The smallest of each group is then really saved, loaded and
verified, and the others take its result. Every transformers class is verified, at a small depth.

    nice -n 5 python -m benchmarks.survey
"""

import json
import re
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import timm
import torch
import transformers
from timm.models._hub import save_for_hf
from torch import nn

from benchmarks.places import CACHE
from hubscan.errors import ModelError
from hubscan.hub.source import resolve
from hubscan.models import limits, timm_models, transformers_models
from hubscan.models.budget import check_memory
from hubscan.models.failures import reason
from hubscan.models.libraries.timm_config import constructor
from hubscan.models.load import load

CLASSES = 37
LARGEST_SIDE = 400  # Gradients through larger images take many gigabytes.
Result = dict[str, Any]

# Depth and image size do not change a head. The other values complete defaults that cannot run.
SHALLOW = {"num_hidden_layers": 1, "n_layer": 1, "num_blocks": 1, "num_self_attends_per_block": 1}
MODEL_OPTIONS: dict[str, dict[str, Any]] = {
    "efficientnet": {"width_coefficient": 1.0, "depth_coefficient": 1.0, "hidden_dim": 1280},
    "perceiver": {"num_latents": 8, "d_latents": 64, "num_cross_attention_heads": 1},
    "cvt": {"depth": [1, 2, 3]},
    "timm_wrapper": {"architecture": "resnet10t"},
    "PerceiverForImageClassificationLearned": {"d_model": 512, "image_size": 64},
    "PerceiverForImageClassificationFourier": {"d_model": 261},
    "PerceiverForImageClassificationConvProcessing": {"d_model": 322},
}
PROCESSOR_OPTIONS: dict[str, dict[str, Any]] = {
    "dinov2_with_registers": {"image_processor_type": "BitImageProcessor"},
    "hgnet_v2": {"image_processor_type": "ViTImageProcessor"},
    "perceiver": {"size": {"height": 64, "width": 64}},
    "textnet": {"size": {"shortest_edge": 224}},
    "donut-swin": {"size": {"height": 224, "width": 224}},
    "imagegpt": {
        "size": {"height": 16, "width": 16},
        "clusters": torch.cartesian_prod(*[torch.linspace(-1, 1, 8)] * 3).tolist(),
    },
}


@dataclass(frozen=True)
class Journal:
    """Keeps each result as a line, so that a stopped survey goes on where it was."""

    path: Path
    results: dict[str, Result]

    @classmethod
    def open(cls, path: Path) -> "Journal":
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        path.write_text("".join(f"{line}\n" for line in lines))  # without a half-written line
        return cls(path, dict(map(json.loads, lines)))

    def result(self, key: str, work: Callable[[], Result]) -> Result:
        if key not in self.results:
            start = time.process_time()
            try:
                result = work()
            except ModelError as error:
                result = {"refused": str(error)}
            except Exception as error:
                result = {"refused": f"The survey could not run it ({reason(error)})."}
            self.results[key] = result | {"seconds": round(time.process_time() - start, 2)}
            with self.path.open("a") as file:
                file.write(json.dumps([key, self.results[key]]) + "\n")
        return self.results[key]


def outline(name: str) -> Result:
    """The size and head layout of a timm architecture, without allocating it."""
    config = {"architecture": name, "num_classes": CLASSES}
    model: Any = check_memory(constructor(config), limits.MAX_ELEMENTS)
    limits.check_numbers(model.pretrained_cfg, "its config")
    timm_models.parts(model)
    places = model.pretrained_cfg.get("classifier") or ()
    tops = {place.split(".")[0] for place in ([places] if isinstance(places, str) else places)}
    layers = [
        f"{path}:{type(layer).__name__}"
        for path, layer in model.named_modules()
        if path.split(".")[0] in tops and any(True for _ in layer.parameters(recurse=False))
    ]
    return {
        "layout": " ".join([type(model).__module__, type(model).__name__, *layers]),
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
    }


def verify(model: nn.Module, folder: Path, save: Callable[[], object]) -> Result:
    """Loads the saved model as a scan does, and compares its rebuilt logits with the original's."""
    for layer in model.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d) and len(layer.weight) == CLASSES:
            for parameter in layer.parameters():
                nn.init.normal_(parameter, std=0.1)  # a zero head agrees with anything
    save()
    classifier = load(resolve(folder))
    pixels = torch.rand(1, *classifier.probe.shape[1:])
    with torch.no_grad():
        rebuilt = nn.functional.linear(classifier.forward(pixels)[0], *classifier.affine())
        output = classifier.feed(model.eval(), classifier.preprocessing.normalise(pixels))
    expected = output if torch.is_tensor(output) else output[0]
    error = ((rebuilt - expected).norm() / expected.norm()).item()
    if not error < 1e-3:
        return {"refused": f"Loaded, but the logits are off by {error:.2g}."}
    return {"head": classifier.head_description, "error": error}


def verify_timm(name: str) -> Result:
    torch.manual_seed(0)
    large = timm.get_pretrained_cfg(name).input_size[-1] > LARGEST_SIDE
    smaller = {"input_size": (3, 224, 224)} if large else None
    model = timm.create_model(name, num_classes=CLASSES, pretrained_cfg_overlay=smaller)
    # safetensors refuses a layer that is stored under two names, as CoaT's are.
    tied = len([*model.named_parameters(remove_duplicate=False)]) > len([*model.parameters()])
    with tempfile.TemporaryDirectory() as folder:
        save = partial(save_for_hf, model, folder, safe_serialization=not tied)
        return verify(model, Path(folder), save)


def verify_transformers(model_type: str, class_name: str) -> Result:
    transformers_models.check_model_type(model_type)
    torch.manual_seed(0)
    options = MODEL_OPTIONS.get(model_type, {}) | MODEL_OPTIONS.get(class_name, {})
    defaults = transformers.AutoConfig.for_model(model_type, **options).to_dict()
    if "vision_config" in defaults:
        options["vision_config"] = {"num_hidden_layers": 1}
    elif "depths" in defaults:
        options["depths"] = [min(depth, 1) for depth in defaults["depths"]]
    else:
        options |= {key: value for key, value in SHALLOW.items() if key in defaults}
    config = transformers.AutoConfig.for_model(model_type, num_labels=CLASSES, **options)
    model = getattr(transformers, class_name)(config)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        settings = json.dumps(PROCESSOR_OPTIONS.get(model_type, {}))
        (folder / "preprocessor_config.json").write_text(settings)
        return verify(model, folder, partial(model.save_pretrained, folder))


def survey_timm(journal: Journal, only: str, largest: float) -> dict[str, Result]:
    names = {name.split(".")[0] for name in timm.list_models(pretrained=True)}
    results, groups = {}, defaultdict(list)
    for name in sorted(name for name in names if re.search(only, name)):
        results[name] = journal.result(f"outline {name}", partial(outline, name))
        if "refused" not in results[name]:
            groups[results[name]["layout"]].append((results[name]["parameters"], name))
    for group in groups.values():
        size, smallest = min(group)
        found = {"refused": f"Not tried: its group's smallest has over {largest:g}M parameters."}
        if size <= largest * 1e6:
            found = journal.result(f"verify {smallest}", partial(verify_timm, smallest))
        results |= {name: found | {"inferred": name != smallest} for _, name in group}
    return results


def survey_transformers(journal: Journal, only: str) -> dict[str, Result]:
    with transformers_models.quiet():
        return {
            name: journal.result(f"verify {name}", partial(verify_transformers, kind, name))
            for kind in transformers_models.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES
            for name in transformers_models.class_names(kind)
            if re.search(only, name)
        }


def summary(library: str, results: dict[str, Result]) -> str:
    covered = [result for result in results.values() if "refused" not in result]
    inferred = Counter(bool(result.get("inferred")) for result in covered)
    lines = [
        f"{library}: {len(covered)} of {len(results)} ({len(covered) / len(results):.1%}); "
        f"{inferred[False]} verified, {inferred[True]} inferred from their group; "
        f"largest relative error {max((result['error'] for result in covered), default=0):.1g}"
    ]
    refusals = defaultdict(list)
    for name, result in results.items():
        if "refused" in result:
            refusals[result["refused"]].append(name)
    lines += [f"  {', '.join(names)}\n    {why}" for why, names in refusals.items()]
    return "\n".join(lines)


@click.command(help=__doc__)
@click.option("--only", default="", help="A regular expression for the names to survey.")
@click.option("--largest", default=500.0, help="Verify models of up to so many million parameters.")
@click.option(
    "--journal",
    type=click.Path(dir_okay=False, path_type=Path),
    default=CACHE / f"survey-timm{timm.__version__}-transformers{transformers.__version__}.jsonl",
    help="Results so far. Delete it to start again.",
)
def main(only: str, largest: float, journal: Path) -> None:
    warnings.simplefilter("ignore")
    kept = Journal.open(journal)
    surveys = {
        f"transformers {transformers.__version__}": partial(survey_transformers, kept, only),
        f"timm {timm.__version__}": partial(survey_timm, kept, only, largest),
    }
    for library, survey in surveys.items():
        if results := survey():
            click.echo(summary(library, results))


if __name__ == "__main__":
    main()
