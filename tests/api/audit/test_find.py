import json

from hubscan.api.audit.find import find
from tests.support.pictures import write

TIMM = {"architecture": "resnet18", "num_classes": 3}
VIT = {"model_type": "vit", "architectures": ["ViTForImageClassification"]}


def saved(folder, config=TIMM, files=("model.safetensors",), encoding="utf-8"):
    content = config if isinstance(config, str) else json.dumps(config)
    write(folder, {"config.json": content.encode(encoding)} | dict.fromkeys(files, b""))


def names(top):
    return [model.name for model in find(top, None).models]


def test_classifiers_and_broken_models_are_found_and_other_weights_are_named(tmp_path):
    saved(tmp_path / "a")
    saved(tmp_path / "a/checkpoint-5")
    saved(tmp_path / "b/deep/vit", VIT, encoding="utf-16")
    saved(tmp_path / "cut", '{"archi')
    saved(tmp_path / "run", files=())
    saved(tmp_path / "run/best")
    saved(tmp_path / "vague", {"model_type": "vit"}, ("model.bin", "preprocessor_config.json"))
    saved(tmp_path / ".git/lfs")
    saved(tmp_path / "app", {"port": 80}, files=())
    saved(tmp_path / "llm", {"model_type": "gpt2", "architectures": ["GPT2LMHeadModel"]})
    saved(tmp_path / "tower", TIMM | {"num_classes": 0})
    write(tmp_path, {"bare/last.pth": b""})
    assert names(tmp_path) == ["a", "b/deep/vit", "cut", "run", "run/best", "vague"]
    assert [other.name for other in find(tmp_path, None).left_out] == ["bare", "llm", "tower"]


def test_links_lead_out_of_the_tree_but_not_in_circles(tmp_path):
    top = tmp_path / "top"
    for folder in ("top/a", "top/.store/b", "away/c", "far"):
        saved(tmp_path / folder)
    links = {
        "top/latest": "top/a",
        "top/up": ".",
        "top/b": "top/.store/b",
        "top/more": "away",
        "top/a/inner": "far",
        "away/again": "away",
        "top/loop": "top/loop",
    }
    for link, place in links.items():
        (tmp_path / link).symlink_to(tmp_path / place)
    assert names(top) == ["a", "b", "more/c"]  # the scan of a covers a/inner
