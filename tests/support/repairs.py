"""For tests of what purify does around a repair: saving, resuming, publishing."""

from hubscan.api.purify import pipeline
from hubscan.api.purify.verify import Verifier


def skip_the_trigger_test(monkeypatch):
    """No trigger is searched for or missed. The last check and the accuracy still count."""
    monkeypatch.setattr(pipeline, "triggers_for", lambda *_: ([], []))
    monkeypatch.setattr(Verifier, "_trigger_failure", lambda *_: "")
