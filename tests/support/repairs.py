"""For tests of what purify does around a repair: saving, resuming, publishing."""

from hubscan.api.purify import pipeline
from hubscan.api.purify.verify import Verifier
from hubscan.repair.evaluation import evaluate
from hubscan.repair.routes import Backdoor


def skip_the_trigger_test(monkeypatch):
    """No trigger is searched for or missed. The last check and the accuracy still count."""

    def none_found(case, check, images, targets):
        return Backdoor(targets, [], [], evaluate(case.subject.classifier, images, []))

    monkeypatch.setattr(pipeline, "backdoor_of", none_found)
    monkeypatch.setattr(Verifier, "_trigger_failure", lambda *_: "")
