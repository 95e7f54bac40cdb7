import pytest

from hubscan.errors import HubError, UsageError
from hubscan.hub.listing import image_classifiers


def test_every_page_is_read_and_only_classifiers_are_kept(hub):
    hub.page_size = 2
    vit = {"architectures": ["ViTForImageClassification"]}
    kept = [
        hub.add_model("acme/a", library_name="timm"),
        hub.add_model("acme/b", library_name="transformers", private=True),
        hub.add_model("acme/c", pipeline_tag=None, config=vit),
        hub.add_model("acme/d", pipeline_tag=None, tags=["timm"]),
    ]
    hub.add_model("acme/keras", library_name="keras")
    hub.add_model("acme/tower", library_name="timm", pipeline_tag="image-feature-extraction")
    hub.add_model("acme/text", library_name="transformers", pipeline_tag=None)
    hub.add_model("other/a")
    assert image_classifiers("acme", hub.token()) == {repo.id: repo.head() for repo in kept}
    assert len(hub.seen("GET /api/models$")) == 4
    assert "acme/b" not in image_classifiers("acme")


def test_a_failed_page_gives_no_partial_list(hub):
    hub.page_size = 1
    hub.add_model("acme/a")
    hub.add_model("acme/b")
    hub.before("/api/models", lambda: hub.fail("/api/models", 429))
    with pytest.raises(HubError, match="rate limit"):
        image_classifiers("acme")


def test_unknown_and_malformed_owners(hub):
    with pytest.raises(HubError, match="lists no"):
        image_classifiers("nobody")
    with pytest.raises(UsageError):
        image_classifiers("")
