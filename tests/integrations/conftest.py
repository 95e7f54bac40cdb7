import pytest

from tests.integrations.runner import Repository


@pytest.fixture
def origin(tmp_path):
    return Repository(tmp_path / "origin")
