import pytest

from hubscan.api.audit import parcel
from hubscan.api.audit.contents import of_model
from hubscan.api.audit.find import Model
from hubscan.errors import ModelError
from tests.support.cli import CLEAN, copy_of
from tests.support.pictures import write


@pytest.mark.parametrize("limit", [1, 7, 10, 1000])
def test_files_arrive_whole_in_bounded_chunks(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(parcel, "CHUNK_BYTES", limit)
    sent = {"a": bytes(range(10)), "empty": b"", "deep/b": bytes(range(25))}
    source = write(tmp_path / "source", sent | {"export": b"large", "private": b"stays"})
    chunks = list(parcel.pack(parcel.Files(source, tuple(sent), ("export",))))
    assert max(sum(len(piece) for _, piece in chunk) for chunk in chunks) <= limit
    parcel.unpack(chunks, there := tmp_path / "there")
    files = filter(lambda path: path.is_file(), there.rglob("*"))
    arrived = {file.relative_to(there).as_posix(): file.read_bytes() for file in files}
    assert arrived == sent | {"export": b""}


def test_a_folder_that_was_not_looked_into_is_not_left_behind_in_silence(tmp_path):
    (copy_of(CLEAN, folder := tmp_path / "model") / "up").symlink_to("..")
    with pytest.raises(ModelError, match="up cannot be read, or links to a folder above"):
        list(parcel.pack(of_model(Model("model", folder), None).files))
