import pytest
from hubscan.detect.verdict import rule

import hubscan
from hubscan.detect import groups
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, base, fine_tune


def marked(found):
    return {image.row for image in found.suspects}


@pytest.mark.parametrize("labelled", [True, False])
def test_the_poison_is_found_beyond_the_sample(labelled):
    pixels, labels, rows = fine_tunes.poisoned()
    data = (pixels, labels) if labelled else pixels
    found = hubscan.trace(fine_tune(True), data, base=base(), target=TARGET, max_images=400)
    assert len(marked(found) ^ set(rows.tolist())) <= 2
    assert sorted(image.row for image in found.images) == list(range(len(pixels)))
    scores = [image.score for image in found.images]
    assert scores == sorted(scores, reverse=True) and found.images[0].suspect
    assert [group.target for group in found.groups] == [TARGET]
    assert found.thumbnails.keys() == marked(found)


def test_clean_images_of_a_target_are_not_marked():
    found = hubscan.trace(fine_tune(True), fine_tunes.images(), target=TARGET, max_images=400)
    assert not found.suspects and "No images stand out in class 3" in found.notes[-1]


def test_data_is_needed():
    with pytest.raises(hubscan.UsageError, match="Pass --data"):
        hubscan.trace(fine_tune(True), None)


def test_the_class_that_an_inconclusive_check_doubts_is_looked_in(monkeypatch):
    """The bars are raised, so that neither the images alone nor the trigger is proof."""
    monkeypatch.setattr(groups, "PLAINLY_APART", 1e9)
    monkeypatch.setattr(groups, "SHARED", 0.6)  # This base sees much of a white bar.
    for family, bar in rule.BARS.items():
        monkeypatch.setitem(rule.BARS, family, bar._replace(flag=100))
    pixels, labels, rows = fine_tunes.poisoned()
    found = hubscan.trace(fine_tune(True), (pixels, labels), base=base(), max_images=400)
    assert len(marked(found) ^ set(rows.tolist())) <= 2
