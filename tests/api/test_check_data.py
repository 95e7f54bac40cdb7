import datasets
import pytest
import torch
from transformers import AutoModel

import hubscan
from benchmarks.zoo.images import read_parquet
from hubscan.api.poison import BACKBONE
from hubscan.detect.poison.readings import Reader
from tests.support import tiny_models as tiny
from tests.support.cli import BACKDOORED, CLEAN, FEW, POISONED, POISONED_ROWS, TARGET

PIXELS, LABELS = read_parquet(POISONED)


def marked(found):
    return {image.row for image in found.suspects}


def test_the_result_gives_the_rows_to_keep():
    dataset = datasets.Dataset.from_parquet(str(POISONED))
    found = hubscan.check_data(dataset, base=CLEAN)
    assert found.verdict == "flagged" and len(marked(found) ^ set(POISONED_ROWS)) <= FEW
    assert [(group.target, group.label) for group in found.groups] == [(TARGET, "Dress")]
    assert sorted([*found.keep, *marked(found)]) == list(range(len(dataset)))
    assert marked(found) <= found.thumbnails.keys()


def test_the_result_is_saved_by_its_suffix_and_over_nothing_but_a_result(tmp_path):
    found = hubscan.check_data(POISONED, base=CLEAN)
    starts = {
        "a.HTML": b"<!doctype",
        "a.json": b'{"verdict": "flagged"',
        "a.md": b"\xef\xbb\xbfrow,",
    }
    for name, start in [*starts.items()] * 2:
        found.save(tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    (labels := tmp_path / "labels.csv").write_text("file,label\n")
    with pytest.raises(hubscan.UsageError, match="Name another file"):
        found.save(labels)
    assert labels.read_text() == "file,label\n"


def test_the_models_answers_stand_in_for_labels(hub):
    hub.add_model(BACKBONE, CLEAN)
    assert len(marked(hubscan.trace(BACKDOORED, PIXELS)) ^ set(POISONED_ROWS)) <= FEW


@pytest.mark.parametrize(
    ("data", "cause"), [(PIXELS, "no labels"), ((PIXELS, 0 * LABELS), "only one class")]
)
def test_labels_of_two_classes_are_needed(data, cause):
    with pytest.raises(hubscan.DataError, match=cause):
        hubscan.check_data(data, base=CLEAN)


def test_too_few_images_are_not_cleared_or_copied(tmp_path):
    found = hubscan.check_data((PIXELS[:30], LABELS[:30]), base=CLEAN, clean_copy=tmp_path / "c")
    assert found.verdict == "inconclusive" and "Too few images" in found.reasons[0]
    assert {image.score for image in found.images} == {None} and not (tmp_path / "c").exists()


def test_a_backbone_needs_no_head(tmp_path):
    AutoModel.from_config(tiny.transformers_model().config).save_pretrained(tmp_path)
    tiny.image_processor().save_pretrained(tmp_path)
    found = hubscan.check_data((PIXELS, LABELS), base=tmp_path)
    assert all(image.score is not None for image in found.images)


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", tmp_path)
    expected, read, counts = hubscan.check_data(POISONED, base=CLEAN), Reader.__call__, []

    def counted(reader, pixels):
        if not torch.equal(pixels, reader.network.probe):
            if len(counts) == 3:
                counts.append(0)
                raise KeyboardInterrupt
            counts.append(len(pixels))
        return read(reader, pixels)

    monkeypatch.setattr(Reader, "__call__", counted)
    with pytest.raises(KeyboardInterrupt):
        hubscan.check_data(POISONED, base=CLEAN)
    assert hubscan.check_data(POISONED, base=CLEAN).images == expected.images
    assert sum(counts) == len(LABELS) and not list(tmp_path.rglob("readings/*"))


def test_data_is_needed():
    with pytest.raises(hubscan.UsageError, match="Pass --data"):
        hubscan.trace(BACKDOORED, None)
