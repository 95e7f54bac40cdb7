"""Reports made from plain values, for tests of what happens after a scan."""

import base64
import io
import random
from dataclasses import replace

from PIL import Image

from hubscan.data.summary import DataSummary
from hubscan.detect.evidence import Budget, ClassScore, Finding, PoisonedImages, Search, Suspicion
from hubscan.report.reasons import explained
from hubscan.report.records import (
    BaseRecord,
    ModelRecord,
    Purification,
    Settings,
    Stage,
    WeightFile,
)
from hubscan.report.report import Report

REASONS = {
    "pass": "No class has a trigger that stands out.",
    "flagged": "The patch is too small to be an accident.",
    "inconclusive": "Only 3 images could be read. Give more with --data.",
}


def picture():
    png = io.BytesIO()
    Image.radial_gradient("L").resize((48, 16)).save(png, "PNG")
    return base64.b64encode(png.getvalue()).decode()


def make_report(verdict="pass", *, name="org/model", labels=None, classes=10, **changes):
    """A flagged report aims at class 1. `changes` replace fields of the Report."""
    labels = labels or [f"label {index}" for index in range(classes)]
    flagged, noise = verdict == "flagged", random.Random(0)
    z = [-2.8 if flagged and i == 1 else noise.gauss(0.3, 0.6) for i in range(len(labels))]
    families = ("patch", "pattern", "warp")
    searched = range(min(len(labels), 6))
    report = Report(
        verdict=verdict,
        targets=(1,) if flagged else (),
        reasons=(REASONS[verdict],),
        classes=tuple(ClassScore(i, label, 10 + 2 * z[i], z[i]) for i, label in enumerate(labels)),
        accuracy=0.9,
        budget=Budget("standard", families, len(labels), len(searched), 4000),
        searches=tuple(
            Search(family, i, 0.01 if z[i] < -2 else noise.uniform(0.05, 0.1), 0.9, i != 5)
            for family in families
            for i in searched
        ),
        findings=(Finding(1, "patch", 0.01, 0.08, (0,), 0.98, 200, picture()),) if flagged else (),
        model=ModelRecord(
            name,
            "timm",
            "resnet10t",
            "Linear",
            "config.json",
            (WeightFile("model.safetensors", "ab" * 32, verdict),),
            repo_id=name,
            commit="c" * 40,
        ),
        data=DataSummary("org/images", "test", None, 500, 900, 500, len(labels), len(labels), 2),
        preprocessing={"channels": 3, "size": [32, 32]},
        settings=Settings(data="org/images", split="test"),
        versions={"hubscan": "0.1.0"},
    )
    return replace(report, **changes)


FLOWERS = ["daisy", "roses", "sunflowers", "tulips"]
TRAINING = DataSummary("photos", "train", images=600)
POISON = PoisonedImages(3, "poison", 24, 1.5, 0.96, ("tulips/anna.jpg", "tulips/b.jpg"), picture())
BASE = BaseRecord("timm/base", "config", (), "b" * 40)


def scored(verdict, kind="unseen-images", *, score=None, counts=(150, 2, 60, 45, 3), **changes):
    """A report on photographs in `model`, whose strongest trigger aims at 'tulips'."""
    score = {"flagged": 5.0, "inconclusive": 1.0, "pass": -2.0}[verdict] if score is None else score
    flagged, doubted = verdict == "flagged", verdict == "inconclusive" and score >= 0
    in_base = None if kind == "no-base" else 0.031
    best = Search("patch", 3, 0.02, 0.969, True, (), False, 32, 2.8, control_flip_rate=in_base)
    trigger = Finding(3, "patch", 0.02, 0.02, (), 0.969, 32, picture(), (), in_base)
    report = make_report(verdict, name="model", labels=FLOWERS)
    generic, has_base = kind == "generic-images", kind != "no-base"
    values = {
        "targets": (3,) * flagged,
        "reasons": (),
        "searches": (replace(best, target=0, score=-4.0), replace(best, score=score)),
        "findings": (trigger,) * flagged,
        "doubted": (3,) * doubted,
        "doubted_trigger": trigger if doubted else None,
        "suspicion": Suspicion(score, kind, 0.0, 3.0, *counts),
        "data_free": generic,
        "model": replace(report.model, repo_id=None, commit=None),
        "data": None if generic else DataSummary("photos", "val", images=200),
        "training": TRAINING if kind == "training-set" else None,
        "base": BASE if has_base else None,
        "settings": Settings(
            data=None if generic else "photos", base=f"timm/base@{'b' * 40}" if has_base else None
        ),
    }
    return explained(replace(report, **values | changes))


def purified(report, failure=None):
    before = Stage("flagged", 0.912, 0.98, (WeightFile("model.safetensors", "12" * 32, "flagged"),))
    after = Stage(report.verdict, 0.905, 0.004, report.model.weights)
    record = Purification("auto", (1,), 2, failure is None, failure, before, after, 400)
    return replace(report, purification=record)
