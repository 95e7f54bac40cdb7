"""Real Trainer runs that push to the loopback Hub."""

import json
import warnings
from pathlib import Path

import datasets
import peft
import pytest
import torch
from huggingface_hub import ModelCard
from safetensors.torch import load, load_file
from torch.utils.data import Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2
from transformers import (
    TimmWrapperConfig,
    TimmWrapperForImageClassification,
    Trainer,
    TrainingArguments,
)

import hubscan
from hubscan.api.trainer import callback as gate
from hubscan.data.load import load_reference
from hubscan.hub.weights import is_weight_file, sha256
from hubscan.models.load import wrap
from tests.support import cli as sample
from tests.support import poisoned
from tests.support.adapters import LORA
from tests.support.tiny_models import image_processor, save_transformers, transformers_model

IMAGES = torch.rand(64, 3, 32, 32, generator=torch.Generator().manual_seed(0))
NOISE = [(image, number % 10) for number, image in enumerate(IMAGES[:16])]
# On a random model the z rule's threshold decides the verdict, which keeps a scan short.
PASSING, FLAGGING = {"method": "latent", "alpha": -2.8}, {"method": "latent", "alpha": -0.1}
pytestmark = pytest.mark.filterwarnings("ignore:hubscan")


@pytest.fixture
def make_trainer(hub, tmp_path):
    hub.login("acme")

    def make(callback, model=None, examples=None, parts=(), **changes):
        settings = {"push_to_hub": True, "save_steps": 1, "hub_always_push": True} | changes
        return Trainer(
            model or transformers_model(),
            TrainingArguments(
                tmp_path / "out",
                max_steps=2,
                hub_model_id="acme/pets",
                use_cpu=True,
                disable_tqdm=True,
                **settings,
            ),
            callbacks=[callback] if callback else [],
            **{
                "train_dataset": [{"pixel_values": x, "labels": y} for x, y in examples or NOISE],
                "processing_class": None if examples else image_processor(),
            }
            | dict(parts),
        )

    return make


def weights_ever_pushed(hub):
    commits = [commit for repo in hub.repos.values() for commit in repo.commits.values()]
    return {data for c in commits for path, data in c.files.items() if is_weight_file(path)}


def same(first, second):
    return first.keys() == second.keys() and all(first[k].equal(second[k]) for k in first)


def test_without_the_callback_training_alone_publishes_weights(hub, make_trainer):
    make_trainer(None).train()
    assert weights_ever_pushed(hub)


def test_the_default_scan_stops_a_fine_tune_that_inherits_a_backdoor(hub, make_trainer):
    config = json.loads((sample.BACKDOORED / "config.json").read_text())
    del config["model_args"]["num_classes"]  # TimmWrapper passes its own.
    model = TimmWrapperForImageClassification(TimmWrapperConfig.from_dict(config))
    model.timm_model.load_state_dict(load_file(sample.BACKDOORED / "model.safetensors"))
    own = wrap(model)
    images = load_reference(sample.IMAGES, own.preprocessing, own.labels, max_images=16)
    inputs = own.preprocessing.normalise(images.pixels(slice(None)))
    examples = list(zip(inputs, images.labels.tolist(), strict=True))
    trainer = make_trainer(hubscan.ScanCallback(sample.IMAGES), model, examples)
    trainer.train()
    with pytest.raises(hubscan.VerdictError) as raised:
        trainer.push_to_hub()
    assert raised.value.report.targets == (sample.TARGET,) and not weights_ever_pushed(hub)


@pytest.mark.parametrize("strategy", ["every_save", "checkpoint", "all_checkpoints"])
def test_a_flagged_model_never_reaches_the_hub_and_is_kept(hub, make_trainer, tmp_path, strategy):
    callback = hubscan.ScanCallback(IMAGES, **FLAGGING)
    trainer = make_trainer(callback, hub_strategy=strategy)
    with pytest.warns(UserWarning, match="holds back"), pytest.warns(match="would stop.*flagged"):
        trainer.train()
    for publish in (trainer.push_to_hub, trainer.save_model):
        with pytest.raises(hubscan.VerdictError, match="Nothing was pushed") as raised:
            publish()
    assert raised.value.report is callback.report and callback.report.verdict == "flagged"
    assert not weights_ever_pushed(hub) and not hub.lfs
    kept, last = tmp_path / "out/_not-pushed", tmp_path / "out/checkpoint-2"
    assert same(load_file(kept / "model.safetensors"), load_file(last / "model.safetensors"))
    assert hubscan.check(kept, IMAGES, **FLAGGING).targets == callback.report.targets
    assert "Flagged" in (kept / "report.html").read_text()


def test_a_pass_is_scanned_once_and_pushed_as_it_was_trained(hub, make_trainer, monkeypatch):
    scans = []
    counted = lambda *args, **options: scans.append(1) or hubscan.check(*args, **options)  # noqa: E731
    monkeypatch.setattr(gate, "check", counted)
    trainer = make_trainer(hubscan.ScanCallback(IMAGES, **PASSING))
    trainer.train()
    assert not weights_ever_pushed(hub)
    trainer.push_to_hub()
    (pushed,) = weights_ever_pushed(hub)
    assert len(scans) == 1

    plain = make_trainer(None, hub_strategy="end")
    plain.train()
    plain.push_to_hub()
    assert same(load(pushed), load(hub.repo("acme/pets").files()["model.safetensors"]))


def test_weights_that_changed_since_their_scan_are_scanned_again(hub, make_trainer):
    trainer = make_trainer(callback := hubscan.ScanCallback(IMAGES, **PASSING), push_to_hub=False)
    trainer.train()
    assert callback.report.verdict == "pass"
    trainer.model.classifier.weight.data.fill_(torch.nan)
    with pytest.raises(hubscan.ModelError, match="Nothing was pushed"):
        trainer.push_to_hub()
    assert callback.report is None and not hub.repos


def test_preprocessing_that_changed_since_the_scan_is_scanned_again(make_trainer):
    trainer = make_trainer(callback := hubscan.ScanCallback(IMAGES, fail_on="never", **PASSING))
    trainer.train()
    trainer.processing_class.image_mean = [0.25] * 3
    trainer.push_to_hub()
    assert callback.report.preprocessing["mean"] == [0.25] * 3


def test_a_push_at_a_save_that_is_switched_on_again_is_still_stopped(hub, make_trainer):
    trainer = make_trainer(None)
    callback = hubscan.ScanCallback(IMAGES, **FLAGGING)
    callback.on_step_end = lambda args, *_, **__: setattr(args, "hub_strategy", "every_save")
    trainer.add_callback(callback)
    with pytest.raises(hubscan.VerdictError):
        trainer.train()
    assert not weights_ever_pushed(hub)


def test_fail_on_decides_about_an_inconclusive_scan(hub, make_trainer):
    few = transformers_model(num_classes=3)
    with pytest.raises(hubscan.VerdictError, match="inconclusive"):
        make_trainer(hubscan.ScanCallback(IMAGES, **PASSING), few).push_to_hub()
    make_trainer(hubscan.ScanCallback(IMAGES, fail_on="flagged", **PASSING), few).push_to_hub()
    assert len(weights_ever_pushed(hub)) == 1
    assert not [path for path in hub.repo("acme/pets").files() if "_not-pushed" in path]


def test_other_weights_in_the_output_folder_do_not_ride_along(hub, make_trainer, tmp_path):
    def push(**options):
        make_trainer(hubscan.ScanCallback(IMAGES, **PASSING, **options)).push_to_hub()

    save_transformers(tmp_path / "out/best", num_classes=3, max_shard_size="10KB")
    with pytest.raises(hubscan.VerdictError, match=r"best.*inconclusive"):
        push()
    (tmp_path / "out/model.onnx").write_bytes(b"export")
    with pytest.raises(hubscan.UsageError, match=r"model\.onnx, which cannot be scanned"):
        push(fail_on="flagged")
    assert not weights_ever_pushed(hub)
    push(fail_on="flagged", skip_weights=["*.onnx"])
    assert "model.onnx" in hub.repo("acme/pets").files()


@pytest.mark.skipif(
    not hasattr(TrainingArguments, "save_safetensors"), reason="this Trainer writes no pickles"
)
def test_old_safetensors_do_not_ride_along_with_a_pickle(hub, make_trainer, tmp_path):
    save_transformers(tmp_path / "out", num_classes=3)
    trainer = make_trainer(hubscan.ScanCallback(IMAGES, **PASSING), save_safetensors=False)
    with pytest.raises(hubscan.VerdictError, match="inconclusive"):
        trainer.push_to_hub()
    assert not weights_ever_pushed(hub)


def test_mistakes_surface_before_training(make_trainer, tmp_path):
    for options in ({"fail_on": "flaged"}, {"effort": "fast"}):
        with pytest.raises(hubscan.UsageError):
            hubscan.ScanCallback(IMAGES, **options)
    trainer = make_trainer(hubscan.ScanCallback(tmp_path / "missing"))
    with pytest.raises(hubscan.HubscanError, match="missing"):
        trainer.train()
    assert trainer.state.global_step == 0


@pytest.mark.parametrize("where", ["callback", "folder"])
def test_the_kept_model_has_the_processor_that_the_scan_used(make_trainer, tmp_path, where):
    model, given = transformers_model(), {"processor": image_processor()}
    if where == "folder":
        model, given = type(model).from_pretrained(save_transformers(tmp_path / "base")), {}
    trainer = make_trainer(hubscan.ScanCallback(IMAGES, **FLAGGING, **given), model, NOISE)
    trainer.train()
    with pytest.raises(hubscan.VerdictError) as raised:
        trainer.push_to_hub()
    again = hubscan.check(tmp_path / "out/_not-pushed", IMAGES, **FLAGGING)
    assert again.preprocessing == raised.value.report.preprocessing


def test_a_wrong_base_surfaces_before_training(make_trainer):
    model = transformers_model()
    for base, cause in (("acme/missing", "was not found"), (model, "Pass a copy")):
        trainer = make_trainer(hubscan.ScanCallback(NOISE, base=base), model)
        with pytest.raises(hubscan.HubscanError, match=cause):
            trainer.train()
        assert trainer.state.global_step == 0


def with_lora(model):
    return peft.get_peft_model(model, peft.LoraConfig(**LORA, modules_to_save=["classifier"]))


def test_an_older_whole_model_does_not_ride_along_with_an_adapter(hub, make_trainer, tmp_path):
    save_transformers(tmp_path / "out")
    callback = hubscan.ScanCallback(IMAGES, fail_on="never", **PASSING)
    trainer = make_trainer(callback, with_lora(transformers_model()))
    with pytest.raises(hubscan.UsageError, match=r"also upload .*out/model\.safetensors"):
        trainer.push_to_hub()
    assert not weights_ever_pushed(hub)
    (tmp_path / "out/model.safetensors").unlink()
    trainer.push_to_hub()
    trainer.push_to_hub()
    assert len(weights_ever_pushed(hub)) == 1


def test_an_adapter_that_is_not_active_is_scanned_too(hub, make_trainer, tmp_path):
    base = save_transformers(tmp_path / "base")
    model = with_lora(type(transformers_model()).from_pretrained(base))
    model.add_adapter("spare", peft.LoraConfig(**LORA, modules_to_save=["classifier"]))
    model.classifier.modules_to_save["spare"].weight.data.fill_(torch.nan)
    with pytest.raises(hubscan.ModelError, match="Nothing was pushed"):
        make_trainer(hubscan.ScanCallback(IMAGES, fail_on="never", **PASSING), model).push_to_hub()
    assert not weights_ever_pushed(hub)


def test_the_kept_model_has_its_card_and_nothing_of_an_earlier_one(hub, make_trainer, tmp_path):
    hub.add_model("acme/base", save_transformers(tmp_path / "base"), tags=["license:mit"])
    model = transformers_model()
    model.config._name_or_path = "acme/base"
    model.add_model_tags("pets")
    (kept := tmp_path / "out/_not-pushed").mkdir(parents=True)
    for name in ("adapter_config.json", "adapter_model.safetensors", "review.txt"):
        (kept / name).write_text("{}")
    trainer = make_trainer(hubscan.ScanCallback(IMAGES, **FLAGGING), model)
    trainer.train()
    loss = trainer.evaluate(trainer.train_dataset)["eval_loss"]
    with pytest.raises(hubscan.VerdictError):
        trainer.push_to_hub()
    card = ModelCard.load(kept / "README.md")
    assert card.data.base_model == "acme/base" and f"{loss:.4f}" in card.text
    assert card.data.license == "mit"
    assert {"pets", "generated_from_trainer"} <= set(card.data.tags)
    assert (kept / "review.txt").exists() and not list(kept.glob("adapter*"))


@pytest.mark.parametrize("hash_of", ["module", "kept file"])
def test_a_reviewed_result_is_pushed(hub, make_trainer, tmp_path, hash_of):
    (settings := tmp_path / "hubscan.toml").write_text("")
    trainer = make_trainer(callback := hubscan.ScanCallback(IMAGES, accept=settings, **FLAGGING))
    with pytest.raises(hubscan.VerdictError):
        trainer.push_to_hub()
    digest = callback.report.model.weights[0].sha256
    if hash_of == "kept file":
        digest = sha256(tmp_path / "out/_not-pushed/model.safetensors")
    settings.write_text(f"[[accept]]\nsha256 = '{digest}'\nreason = 'Ours.'")
    trainer.push_to_hub()
    assert len(weights_ever_pushed(hub)) == 1 and callback.report.verdict == "flagged"
    trainer.model.classifier.bias.data += 1e-3
    with pytest.raises(hubscan.VerdictError):
        trainer.push_to_hub()


# It cuts the trigger off, which lies in a corner.
AUGMENT = v2.Compose(
    [
        v2.RGB(),
        v2.CenterCrop(16),
        v2.Resize(32),
        v2.ToImage(),
        v2.ToDtype(torch.float32, scale=True),
        v2.Normalize([0.5], [0.5]),
    ]
)


def transformed(batch):
    return {"pixel_values": list(map(AUGMENT, batch["image"])), "labels": batch["label"]}


def stacked(pairs):
    images, labels = zip(*pairs, strict=True)
    return {"pixel_values": torch.stack(images), "labels": torch.tensor(labels)}


def training_set(kind, tmp_path):
    images, labels = poisoned.images()
    if kind == "ImageFolder":
        folder = ImageFolder(poisoned.save(tmp_path / "train"), AUGMENT)
        order = sorted(range(len(folder)), key=lambda row: Path(folder.samples[row][0]).name)
        return {"train_dataset": Subset(folder, order), "data_collator": stacked}
    table = datasets.Dataset.from_dict({"image": images, "label": labels})
    if kind == "with_transform":
        return {"train_dataset": table.with_transform(transformed)}
    pixels = image_processor()([image.convert("RGB") for image in images], return_tensors="np")
    if kind == "map":
        arrays = {**table.features, "pixel_values": datasets.Array3D((3, 32, 32), "float32")}
        how = {"batched": True, "batch_size": None, "features": datasets.Features(arrays)}
        mapped = table.map(lambda _: dict(pixels), **how)
        return {"train_dataset": mapped.with_format("torch")}
    pairs = zip(torch.tensor(pixels.pixel_values), labels, strict=True)
    return {"train_dataset": [{"pixel_values": x, "labels": y} for x, y in pairs]}


@pytest.fixture
def scans(monkeypatch):
    """What each scan was given. The latent method stands in for the search."""
    given = []

    def quickly(model, data, **options):
        given.append((data, options.pop("train_data")))
        return hubscan.check(model, IMAGES, **options | PASSING)

    monkeypatch.setattr(gate, "check", quickly)
    return given


@pytest.mark.real_hub
def test_poison_is_named_before_the_first_step(hub, make_trainer, tmp_path):
    poisoned.serve_backbone(hub)
    callback, parts = hubscan.ScanCallback(), training_set("with_transform", tmp_path)
    trainer = make_trainer(callback, parts=parts, remove_unused_columns=False)
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="look poisoned"):
        warnings.filterwarnings("error", "hubscan found")
        trainer.train()
    assert trainer.state.global_step == 0
    suspects = {image.row for image in callback.data_report.suspects}
    assert len(suspects ^ set(range(poisoned.POISONED))) <= poisoned.POISONED // 5


@pytest.mark.parametrize("kind", ["with_transform", "map", "ImageFolder", "tensors"])
def test_the_scan_gets_the_training_images_as_they_were(make_trainer, scans, tmp_path, kind):
    parts = training_set(kind, tmp_path)
    trainer = make_trainer(hubscan.ScanCallback(), parts=parts, remove_unused_columns=kind == "map")
    with pytest.warns(UserWarning, match="did not check the training set.*backbone"):
        trainer.train()
    ((_, found),), own = scans, wrap(trainer.model, processor=image_processor())
    given, true = (
        load_reference(data, own.preprocessing, own.labels) for data in (found, poisoned.images())
    )
    assert given.labels.equal(true.labels) and given.source_rows.equal(true.source_rows)
    torch.testing.assert_close(*(s.pixels(slice(None)) for s in (given, true)), atol=0.01, rtol=0)


def test_the_verdict_uses_the_trainers_own_sets(make_trainer, scans, tmp_path):
    whole = training_set("with_transform", tmp_path)["train_dataset"]
    parts = {"train_dataset": whole, "eval_dataset": whole.select(range(100, 160))}
    how = {"remove_unused_columns": False, "eval_strategy": "steps", "eval_steps": 2}
    trainer = make_trainer(hubscan.ScanCallback(), parts=parts, **how)
    trainer.train()
    ((unseen, training),) = scans
    assert (len(unseen), training[0]["image"].size) == (60, (28, 28))
    assert next(iter(whole)).keys() == {"pixel_values", "labels"}


def test_a_stream_is_not_used_up(make_trainer, scans):
    class Once(torch.utils.data.IterableDataset):
        examples = iter([{"pixel_values": x, "labels": y} for x, y in NOISE])

        def __iter__(self):
            return self.examples

    trainer = make_trainer(hubscan.ScanCallback(IMAGES), parts={"train_dataset": Once()})
    with pytest.warns(UserWarning, match="stream.*train_data="):
        trainer.train()
    assert trainer.state.global_step == 2 and scans == [(IMAGES, None)]
