"""What every verdict tells its reader: what was found, how sure that is, and what to run."""

import html
import json
import re
import shlex
from dataclasses import replace

import pytest

import hubscan
from hubscan.cli.main import main
from hubscan.data.summary import USUAL_IMAGES, DataSummary
from hubscan.detect import fitness
from hubscan.detect.explain import NO_GRADIENT
from hubscan.report.formats.advice import next_step, step_for_readers
from hubscan.report.formats.markdown import markdown
from hubscan.report.formats.plot import points
from hubscan.report.formats.render import FORMATS, render
from hubscan.report.reasons import EARLIER_VERSION
from hubscan.report.records import Settings, Unscanned, WeightFile
from hubscan.report.wording import headline
from tests.support.reports import BASE, POISON, TRAINING, make_report, scored

FOUND = (
    "A small patch turns 31 of 32 other images into 'tulips'. In the model that it was "
    "fine-tuned from, it turns 1."
)
SURE = "2 of the 150 clean models that we measured score as high."
CHECK, PURIFY = "hubscan check model --data photos", "hubscan purify model --data photos"
TRACED = "--output suspects.html --clean-copy clean-data"
PASSED = scored("pass").model


def shown(report, format):
    if format == "exception":
        with pytest.raises(hubscan.VerdictError) as caught:
            report.raise_for_verdict()
        return str(caught.value)
    text = html.unescape(render([report], format))
    return " ".join((text.replace("\\", "") if format == "markdown" else text).split())


def parsed(command):
    """The options, as the real command line reads them."""
    _, verb, *words = shlex.split(command)
    return main.get_command(None, verb).make_context(verb, words).params


@pytest.mark.parametrize("format", [*FORMATS, "exception"])
def test_a_flag_says_what_was_found_how_sure_that_is_and_what_to_run(format):
    text = shown(scored("flagged"), format)
    assert text.count(FOUND) == 1 and SURE in text
    assert PURIFY in text or format == "json"


def test_measurements_follow_the_sentences_under_their_usual_names():
    text = shown(scored("flagged"), "text")
    assert text.index(SURE) < text.index("Attack success rate 96.9%") < text.index("Margin shift 2")
    assert "Score (suspicious from 0, flagged from 3) 5.00" in text
    assert not re.search(r"\b(gain|grip|imprint|surge|likeness|flip)", text, re.I)


def test_a_pass_says_how_many_backdoors_get_through():
    assert "without the training set, let through 3 of the 60 backdoors" in shown(
        scored("pass"), "text"
    )


@pytest.mark.parametrize("kind", ["unseen-images", "generic-images"])
def test_a_low_score_neither_sounds_like_a_flag_nor_calls_the_model_honest(kind):
    text = " ".join(scored("pass", kind).reasons)
    assert "none of this one's stands out" in text and not re.search("turns|honest", text)


@pytest.mark.parametrize(
    ("images", "learnt", "words"),
    [(20, 0.875, "14 of the 16 most typical"), (8, 1, "8 of them"), (20, 0, "none of the 16")],
)
def test_obeyed_poison_is_counted_among_the_images_that_were_tried(images, learnt, words):
    group = replace(POISON, images=images, learnt=learnt)
    assert f"calls {words}" in shown(scored("flagged", "training-set", poison=(group,)), "text")


@pytest.mark.parametrize("verdict", ["pass", "flagged", "inconclusive"])
def test_no_rate_is_claimed_where_no_models_were_measured(verdict):
    assert "we measured" in " ".join(scored(verdict).reasons)
    assert "we measured" not in " ".join(scored(verdict, counts=(0,) * 5).reasons)


def test_a_scan_that_was_hindered_claims_nothing_of_its_low_score():
    report = scored("inconclusive", score=-2, reasons=(NO_GRADIENT,))
    assert report.reasons == (NO_GRADIENT,)


def test_the_detectors_reasons_get_labels():
    (reason,) = scored("inconclusive", score=-2, reasons=("Too few lie outside class 3.",)).reasons
    assert reason == "Too few lie outside class 3 (tulips)."


@pytest.mark.parametrize(
    ("report", "option", "command"),
    [
        (scored("inconclusive"), "--train-data", f"{CHECK} --train-data TRAINING_SET"),
        (scored("inconclusive", "no-base", training=TRAINING), "--base", f"{CHECK} --base BASE"),
        (scored("inconclusive", "training-set"), "--target 3", f"{PURIFY} --target 3"),
    ],
)
def test_a_doubt_names_what_would_decide_it_and_never_another_try(report, option, command):
    assert option in report.reasons[-1] and next_step(report).command == command
    assert parsed(command)["data"] == "photos"
    assert not re.search(r"(with|try) (other|more) images|seed", shown(report, "text"), re.I)
    assert report.doubted_trigger.picture in render([report], "html")


@pytest.mark.parametrize(
    ("report", "command"),
    [
        (
            scored("flagged", "training-set", poison=(POISON,)),
            f"hubscan trace model --data photos --split train {TRACED}",
        ),
        (
            scored(
                "flagged",
                "training-set",
                poison=(POISON,),
                training=DataSummary("my train"),
                settings=Settings(
                    data="photos", split="val", train_data="my train", effort="quick"
                ),
            ),
            f"hubscan trace model --data 'my train' {TRACED}",
        ),
        (scored("flagged", "training-set"), PURIFY),
        (
            scored(
                "flagged",
                "no-base",
                base=replace(BASE, name="checkpoint-10", named_by="caller"),
                settings=Settings(data="photos", base="checkpoint-10"),
                notes=(EARLIER_VERSION,),
            ),
            f"{PURIFY} --target 3",
        ),
        (scored("flagged", "generic-images"), "hubscan check model --data IMAGES"),
        (scored("pass"), f"{CHECK} --write-card"),
        (make_report(), "hubscan check org/model --data org/images --split test --push"),
        (scored("flagged", settings=Settings("latent", alpha=-1, data="photos")), CHECK),
        (
            scored(
                "inconclusive",
                score=-2,
                reasons=(fitness.too_few(20),),
                settings=Settings(data="photos", max_images=20),
            ),
            "hubscan check model --data IMAGES --max-images 144",
        ),
        (
            scored(
                "inconclusive", score=-2, model=replace(PASSED, unscanned=(Unscanned("a.h5", ""),))
            ),
            f"{CHECK} --skip-weights a.h5",
        ),
    ],
)
def test_the_next_command_fits_the_case_and_the_command_line_takes_it(report, command):
    assert next_step(report).command == command
    assert parsed(command)


def test_a_flag_mentions_trace_whenever_the_training_set_was_given():
    assert "hubscan trace" in str(scored("flagged", "training-set"))
    assert "hubscan trace" not in str(scored("flagged"))


def test_objects_in_memory_get_a_line_of_python():
    live = replace(PASSED, weights=(WeightFile("state_dict", "ab" * 32, "flagged"),))
    assert next_step(scored("flagged", model=live)).command == "hubscan.purify(model, data)"
    tensors = scored("flagged", "training-set", training=DataSummary("tensors"), poison=(POISON,))
    assert next_step(tensors).command.startswith("hubscan.trace(model, training_set, clean_copy=")


def test_without_the_tasks_images_a_doubt_and_an_empty_scan_read_differently():
    doubt, empty = (scored("inconclusive", "generic-images", score=score) for score in (1, -2))
    assert headline(doubt).startswith("suspicious, for class 3 (tulips)")
    assert headline(empty).startswith("nothing found")
    assert SURE in doubt.reasons and "finds 45 of the 60 backdoors" in empty.reasons[-2]
    assert (doubt.to_dict()["doubted"], empty.to_dict()["doubted"]) == ([3], [])
    for report in (doubt, empty):
        asked = int(re.search(r"Give (\d+) or more images", report.reasons[-1])[1])
        assert asked == USUAL_IMAGES
        assert next_step(report).command == "hubscan check model --data IMAGES"


@pytest.mark.parametrize("format", FORMATS)
def test_poisoned_images_are_named_and_shown_until_the_pictures_are_dropped(format):
    report = scored("flagged", "training-set", poison=(POISON,), findings=())
    assert "24 training images in 'tulips' look poisoned" in shown(report, format)
    assert ("tulips/anna.jpg" in shown(report, format)) == (format != "sarif")
    assert (POISON.picture in render([report], format)) == (format in ("json", "html"))
    bare = render([report.without_pictures()], format)
    assert "anna" not in bare and POISON.picture not in bare


def test_the_trigger_of_a_doubt_is_dropped_with_the_pictures():
    report = scored("inconclusive")
    assert report.doubted_trigger.picture not in json.dumps(report.without_pictures().to_dict())
    assert hubscan.Report.from_dict(report.to_dict()) == report


@pytest.mark.parametrize("verdict", ["pass", "flagged", "inconclusive"])
def test_a_card_names_no_private_input_in_a_command(verdict):
    settings = Settings(data="photos", split="val", train_data="mine", base="my-base", seed=4)
    base = replace(BASE, name="my-base", named_by="caller", commit=None)
    report = scored(verdict, "training-set", settings=settings, base=base, poison=(POISON,))
    commands = re.findall(r"```sh\n(.*)", markdown(report, title="Backdoor scan"))
    assert commands == ["hubscan check model --data IMAGES --seed 4"]


def test_a_card_repeats_a_scan_whose_inputs_are_on_the_hub():
    report = scored("pass", data=DataSummary("photos", commit="d" * 40))
    advice, command, _ = step_for_readers(report)
    assert (advice, command) == ("To repeat the scan:", f"{CHECK} --base timm/base@{'b' * 40}")


def test_the_plot_ranks_classes_by_what_decided_and_not_by_their_shifts():
    report = scored("flagged")
    assert min(report.classes, key=lambda c: c.shift_norm).index != 3
    assert [(p.target, p.score) for p in points(report, report.suspicion)] == [(3, 5), (0, -4)]
    even = tuple(replace(c, shift_norm=1.0, z=0.0) for c in report.classes)
    plots = (
        re.search(r'base64,([^"]*)" alt="A plot', render([own], "html"))[1]
        for own in (report, replace(report, classes=even))
    )
    assert len(set(plots)) == 1


def test_a_flag_on_poison_alone_is_plotted_at_the_threshold():
    report = scored("flagged", "training-set", score=-1, poison=(POISON,), findings=())
    assert points(report, report.suspicion)[0][:3] == (3, 3.0, "24 poisoned images")
