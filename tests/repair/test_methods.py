import io
import multiprocessing
import os
import socket

import pytest
import torch
from accelerate import PartialState
from torch import nn
from torch.nn import functional as F

from hubscan.api.job import undisturbed
from hubscan.data.load import load_reference
from hubscan.detect.evidence import Detection
from hubscan.detect.latent.shifts import minimal_shifts
from hubscan.errors import DataError, ModelError
from hubscan.models.load import wrap
from hubscan.repair import auto, latent, lesson, reconstruct, smallest
from hubscan.repair.holdout import hold_back
from hubscan.repair.plan import Plan
from hubscan.repair.team import Team, assembled
from hubscan.repair.training import generator
from tests.support.tiny_models import seeded, timm_model

SOLO = Team(torch.device("cpu"))
PIXELS = torch.rand(80, 3, 16, 16, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr(auto, "SMALL", auto.SMALL._replace(stage_steps=3))
    monkeypatch.setattr(smallest, "STEPS", 4)
    monkeypatch.setattr(smallest, "REFINING_STEPS", 2)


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


def auto_repair(model, images, allowed=1.0, targets=(1,), team=SOLO):
    triggers = reconstruct.reconstruct(model, images, targets, (), generator(0))
    return auto.AutoRepair(model, images, triggers, team, 0, "quick", allowed)


def latent_repair(model, images, targets=(1,), **options):
    return latent.LatentRepair(model, images, targets, SOLO, 0, Plan("latent", **options))


def weights(classifier):
    return classifier.module.state_dict()


def test_the_latent_method_is_sgd_on_the_papers_loss():
    module = network()
    model, images = prepared(module)
    repaired = latent_repair(model, images, beta=2.0, learning_rate=0.1, epochs=2).run(lambda: None)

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
    latent_repair(*prepared(network()), targets=()).run(lambda: None)
    assert len(shifts) == 6


def test_divergence_is_an_error():
    with pytest.raises(ModelError, match="Lower --learning-rate"):
        latent_repair(*prepared(network()), learning_rate=1e38).run(lambda: None)


def test_a_stamp_counts_against_its_target_unless_the_image_is_of_that_class():
    model, _ = prepared(network())
    clean, bias = PIXELS[:1], model.module[-1].bias.requires_grad_()
    own = int(model.logits(clean).argmax())

    def pull(target):
        batch = lesson.Lesson(clean, clean, torch.tensor([target]), torch.tensor([-1]))
        loss = batch.losses(model.logits, model.logits, 1.0, torch.arange(1)).sum()
        return torch.autograd.grad(loss, bias)[0][target].item()

    assert pull(own) == pytest.approx(0, abs=1e-6) and pull((own + 1) % 6) > 0.1


def test_only_the_latent_method_touches_batch_statistics():
    model, images = prepared(network(nn.BatchNorm2d(4)))
    for repair, moved in (
        (latent_repair(model, images, epochs=1), True),
        (auto_repair(model, images), False),
    ):
        repaired = repair.run(lambda: None)
        assert weights(repaired)["1.running_mean"].any() == moved
        assert not any(layer.training for layer in repaired.module.modules())


def test_a_distilled_vit_keeps_its_affine_head():
    sizes = {"patch_size": 8, "embed_dim": 24, "depth": 1, "num_heads": 2}
    model, images = prepared(timm_model("deit_tiny_distilled_patch16_224", size=16, **sizes))
    for repair in latent_repair(model, images, epochs=1), auto_repair(model, images):
        repaired = repair.run(lambda: None)
        repaired.verify(PIXELS[:4])
        for name in ("head.weight", "head_dist.weight", "patch_embed.proj.weight"):
            assert not torch.equal(weights(repaired)[name], weights(model)[name])


@pytest.mark.parametrize("make", [auto_repair, lambda *given: latent_repair(*given, epochs=4)])
def test_resuming_from_any_pause_gives_the_same_weights(make):
    model, images = prepared(network(nn.BatchNorm2d(4)))
    whole, states = make(model, images), []

    def keep():
        states.append(io.BytesIO())
        torch.save(whole.state(), states[-1])

    expected = weights(whole.run(keep))
    assert len(states) >= 4
    for done, state in enumerate(states, 1):
        resumed, pauses = make(model, images), []
        resumed.resume(torch.load(io.BytesIO(state.getvalue()), weights_only=True))
        found = weights(resumed.run(lambda pauses=pauses: pauses.append(1)))
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
        assert len(pauses) == len(states) - done


def test_a_ruinous_rate_is_lowered_until_the_model_survives(monkeypatch):
    monkeypatch.setattr(auto, "SMALL", auto.SMALL._replace(rate=1.0))
    model, images = prepared(network())
    repair = auto_repair(model, images, allowed=0.2)
    assert images.accuracy(repair.run(lambda: None)) >= 0.8
    assert repair.rounds > 1 and repair.pace < 1


@pytest.mark.parametrize(("lasting", "rounds"), [(0, 1), (2, 3), (9, 4)])
def test_on_photographs_rounds_follow_while_the_trigger_works(monkeypatch, lasting, rounds):
    repair = auto_repair(*prepared(network()))
    monkeypatch.setattr(auto.Holdout, "small", False)
    monkeypatch.setattr(repair, "_train", lambda _: None)
    monkeypatch.setattr(repair, "_works_in", lambda _: repair.rounds <= lasting)
    repair.run(lambda: None)
    assert repair.rounds == rounds


def test_a_flagged_result_gets_further_rounds_but_not_for_ever():
    repair, flagged = auto_repair(*prepared(network())), Detection("flagged", (4,), (), ())
    repair.run(lambda: None)
    while repair.retry(flagged):
        repair.run(lambda: None)
    assert (repair.rounds, repair.targets) == (repair.most_rounds, [1, 4])
    assert {trigger["target"] for trigger in repair.bank} == {1, 4}


def test_a_retry_without_flagged_classes_searches_every_target_again():
    repair = auto_repair(*prepared(network()), targets=(1, 4))
    repair.run(lambda: None)
    known = len(repair.bank)
    assert repair.retry(Detection("pass", (), (), ()))
    assert {trigger["target"] for trigger in repair.bank[known:]} == {1, 4}


def test_two_processes_share_the_auto_method(tmp_path):
    model, images = prepared(network(nn.BatchNorm2d(4)))
    with socket.create_server(("127.0.0.1", 0)) as free:
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}

    def member(rank):
        os.environ.update(place, RANK=rank, LOCAL_RANK=rank, WORLD_SIZE="2")
        os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
        PartialState._reset_state()  # A Trainer in an earlier test leaves one behind.
        with assembled(SOLO.device) as team:
            assert team.size == 2
            repaired = auto_repair(model, images, team=team).run(lambda: None)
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
    alone = weights(auto_repair(model, images).run(lambda: None))
    torch.testing.assert_close(first, alone, rtol=0, atol=1e-5)


def test_held_back_images_are_apart_and_labels_must_fit():
    module = network()
    answers = module(PIXELS).argmax(1)
    model, images = prepared(module, (PIXELS, answers))
    assert (len(images.training), len(images.held_back), images.against) == (60, 20, "labels")
    assert set(images.training.rows.tolist()).isdisjoint(images.held_back.rows.tolist())
    assert images.accuracy(model) == 1 and prepared(module)[1].against == "original"
    with pytest.raises(DataError, match="near chance"):
        prepared(module, (PIXELS, (answers + 1) % 6))
    with pytest.raises(DataError, match="39 images are too few"):
        prepared(module, PIXELS[:39])


def test_training_in_bfloat16_follows_the_weights_as_they_change():
    repair = auto_repair(*prepared(network()))
    repair.halved = True
    with undisturbed():
        repair._logits(repair.model, PIXELS)
        with torch.no_grad():
            repair.model.module[0].weight.neg_()
        found = repair._logits(repair.model, PIXELS)
    torch.testing.assert_close(found, repair.model.logits(PIXELS), atol=0.02, rtol=0)
