"""For tests of repairs, and of what purify does around them: saving, resuming, publishing."""

from hubscan.api.purify import pipeline
from hubscan.api.purify.verify import Verifier
from hubscan.detect.proposers import Candidate
from hubscan.detect.runner import Runner
from hubscan.detect.triggers.aim import Aim
from hubscan.detect.triggers.shrink import shrink
from hubscan.detect.triggers.shrinking import Mask, Noise, Warp
from hubscan.repair.training import generator


def smallest_triggers(model, images, target, steps):
    draws, shape = generator(0), images.training.shape
    aimed = [(family(shape, draws), Aim((target,))) for family in (Mask, Noise, Warp)]
    shrink(Runner(model, shape), images.training, aimed, draws, steps=steps)
    return [Candidate(trigger, aim, "smallest") for trigger, aim in aimed]


def skip_the_trigger_test(monkeypatch):
    """No trigger is searched for or missed. The last check and the accuracy still count."""
    monkeypatch.setattr(pipeline, "triggers_for", lambda *_: ([], []))
    monkeypatch.setattr(Verifier, "_trigger_failure", lambda *_: "")
