import multiprocessing
import os
import socket

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from hubscan.api.job import undisturbed
from hubscan.api.purify.resume import Memory
from hubscan.data.load import load_reference
from hubscan.detect.latent.shifts import minimal_shifts
from hubscan.detect.proposers import PROPOSERS, Candidate
from hubscan.detect.triggers.aim import Aim
from hubscan.detect.triggers.base import Draws
from hubscan.errors import DataError, ModelError
from hubscan.models.load import wrap
from hubscan.repair import latent, unlearn
from hubscan.repair.batch import Batch
from hubscan.repair.evaluation import evaluate
from hubscan.repair.growing import with_room
from hubscan.repair.holdout import hold_back
from hubscan.repair.plan import Plan
from hubscan.repair.processes import Processes, joined
from hubscan.repair.training import generator
from tests.support.repairs import smallest_triggers
from tests.support.tiny_models import seeded, timm_model

SOLO = Processes(torch.device("cpu"))
PIXELS = torch.rand(80, 3, 16, 16, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr(unlearn, "SMALL", unlearn.SMALL._replace(stage_steps=3))
    monkeypatch.setattr("hubscan.repair.triggers.GROWING_STEPS", 2)


def prepared(module, data=PIXELS):
    model = wrap(module, example=PIXELS[:2])
    return model, hold_back(model, load_reference(data, model.preprocessing, model.labels))


def network(*middle):
    with seeded(0):
        first = nn.Conv2d(3, 4, 4, stride=4)
        module = nn.Sequential(first, *middle, nn.Tanh(), nn.Flatten(), nn.Linear(64, 6)).eval()
    with torch.no_grad():  # so that every class gets some of the images
        module[-1].bias -= module(PIXELS).mean(0)
    return module


def unlearning(model, images, processes=SOLO):
    triggers = with_room(smallest_triggers(model, images, 1, steps=4), ())
    return unlearn.Unlearning(images, triggers, processes, 0, "quick")


def latent_repair(images, targets=(1,), **options):
    return latent.LatentTraining(images, targets, SOLO, 0, Plan("latent", **options))


def trained(training, pause=lambda: None):
    training.run(pause)
    return training.model


def weights(classifier):
    return classifier.module.state_dict()


def test_the_latent_method_is_sgd_on_the_papers_loss():
    module = network()
    model, images = prepared(module)
    repaired = trained(latent_repair(images, beta=2.0, learning_rate=0.1, epochs=2))

    body, head = module[:-1], module[-1]
    pixels, labels = images.training.pixels(slice(None)), images.training.predicted
    shift = minimal_shifts(head.weight, head.bias, body(pixels))[1].detach()
    optimiser = torch.optim.SGD(module.parameters(), momentum=0.9)
    for rate in (0.1, 0.05):
        optimiser.param_groups[0]["lr"] = rate
        optimiser.zero_grad()
        h = body(pixels)
        (F.cross_entropy(head(h), labels) + 2 * F.cross_entropy(head(h + shift), labels)).backward()
        optimiser.step()
    torch.testing.assert_close(weights(repaired), module.state_dict())
    assert not torch.equal(weights(model)["0.weight"], weights(repaired)["0.weight"])


def test_without_a_target_every_class_has_its_turn(monkeypatch):
    shifts, loss = set(), latent.shifted_loss

    def watched(model, pixels, labels, shift, beta):
        shifts.add(tuple(shift.tolist()))
        return loss(model, pixels, labels, shift, beta)

    monkeypatch.setattr(latent, "shifted_loss", watched)
    trained(latent_repair(prepared(network())[1], targets=()))
    assert len(shifts) == 6


def test_divergence_is_an_error():
    with pytest.raises(ModelError, match="Lower --learning-rate"):
        trained(latent_repair(prepared(network())[1], learning_rate=1e38))


def test_a_trigger_counts_against_its_target_unless_the_image_is_of_that_class():
    model, _ = prepared(network())
    clean, bias = PIXELS[:1], model.module[-1].bias.requires_grad_()
    own = int(model.logits(clean).argmax())

    def pull(target):
        batch = Batch(clean, clean, torch.tensor([target]), torch.tensor([-1]))
        loss = batch.losses(model.logits, model.logits, 1.0, torch.arange(1)).sum()
        return torch.autograd.grad(loss, bias)[0][target].item()

    assert pull(own) == pytest.approx(0, abs=1e-6) and pull((own + 1) % 6) > 0.1


def test_only_the_latent_method_touches_batch_statistics():
    model, images = prepared(network(nn.BatchNorm2d(4)))
    for repair, moved in (
        (latent_repair(images, epochs=1), True),
        (unlearning(model, images), False),
    ):
        repaired = trained(repair)
        assert weights(repaired)["1.running_mean"].any() == moved
        assert not any(layer.training for layer in repaired.module.modules())


def test_a_distilled_vit_keeps_its_affine_head():
    sizes = {"patch_size": 8, "embed_dim": 24, "depth": 1, "num_heads": 2}
    model, images = prepared(timm_model("deit_tiny_distilled_patch16_224", size=16, **sizes))
    for repair in latent_repair(images, epochs=1), unlearning(model, images):
        repaired = trained(repair)
        repaired.verify(PIXELS[:4])
        for name in ("head.weight", "head_dist.weight", "patch_embed.proj.weight"):
            assert not torch.equal(weights(repaired)[name], weights(model)[name])


@pytest.mark.parametrize("make", [unlearning, lambda _, images: latent_repair(images, epochs=4)])
def test_resuming_from_any_pause_gives_the_same_weights(make):
    model, images = prepared(network(nn.BatchNorm2d(4)))
    whole, kept = make(model, images), []

    def keep():
        kept.append(Memory(f"pause-{len(kept)}", enabled=True))
        kept[-1].keep(whole)

    expected = weights(trained(whole, keep))
    assert len(kept) >= 4
    for done, memory in enumerate(kept, 1):
        resumed, pauses = make(model, images), []
        resumed.resume(memory.progress())
        found = weights(trained(resumed, lambda pauses=pauses: pauses.append(1)))
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
        assert len(pauses) == len(kept) - done


def test_every_kind_of_trigger_is_resumed_without_unpickling_code():
    _, images = prepared(network())
    shape, draws = images.whole.shape, Draws(images.training, False, generator(0))
    kinds = [own.draw(draws, 1)[0] for own in PROPOSERS if hasattr(own, "draw")]
    kinds += [own.blank(shape, False, generator(0)) for own in PROPOSERS if hasattr(own, "blank")]
    triggers = [Candidate(trigger, Aim((1,)), "") for trigger in kinds]
    memory = Memory("kinds", enabled=True)
    memory.keep(unlearn.Unlearning(images, triggers, SOLO, 0, "quick"))
    for old, new in zip(kinds, memory.progress()["unlearning"][0], strict=True):
        assert torch.equal(old.apply(PIXELS), new.trigger.apply(PIXELS))


def test_a_ruinous_round_is_undone_and_the_rate_lowered(monkeypatch):
    monkeypatch.setattr(unlearn, "SMALL", unlearn.SMALL._replace(rate=1.0))
    model, images = prepared(network())
    training = unlearning(model, images)
    training.adapt(evaluate(trained(training), images, [], 2))
    torch.testing.assert_close(weights(training.model), weights(model))
    assert training.pace < 1


def test_two_processes_share_the_unlearning(tmp_path):
    model, images = prepared(network(nn.BatchNorm2d(4)))
    with socket.create_server(("127.0.0.1", 0)) as free:
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}

    def member(rank):
        os.environ.update(place, RANK=rank, LOCAL_RANK=rank, WORLD_SIZE="2")
        os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
        with joined(SOLO.device) as processes:
            assert processes.size == 2
            repaired = trained(unlearning(model, images, processes))
            torch.save(weights(repaired), tmp_path / rank)
            torch.distributed.barrier()

    fork = multiprocessing.get_context("fork")
    members = [fork.Process(target=member, args=[rank], daemon=True) for rank in "01"]
    for process in members:
        process.start()
    for process in members:
        process.join(120)
    assert [process.exitcode for process in members] == [0, 0]
    first, second = (torch.load(tmp_path / rank, weights_only=True) for rank in "01")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    alone = weights(trained(unlearning(model, images)))
    torch.testing.assert_close(first, alone, rtol=0, atol=1e-5)


def test_held_back_images_are_apart_and_labels_must_fit():
    module = network()
    answers = module(PIXELS).argmax(1)
    model, images = prepared(module, (PIXELS, answers))
    assert (len(images.training), len(images.held_back), images.against) == (60, 20, "labels")
    assert set(images.training.rows.tolist()).isdisjoint(images.held_back.rows.tolist())
    assert (
        evaluate(model, images, [], 2).accuracies == (1, 1)
        and prepared(module)[1].against == "original"
    )
    with pytest.raises(DataError, match="near chance"):
        prepared(module, (PIXELS, (answers + 1) % 6))
    with pytest.raises(DataError, match="39 images are too few"):
        prepared(module, PIXELS[:39])


def test_training_in_bfloat16_follows_the_weights_as_they_change():
    repair = unlearning(*prepared(network()))
    repair.halved = True
    with undisturbed():
        repair._logits(repair.model, PIXELS)
        with torch.no_grad():
            repair.model.module[0].weight.neg_()
        found = repair._logits(repair.model, PIXELS)
    torch.testing.assert_close(found, repair.model.logits(PIXELS), atol=0.02, rtol=0)
