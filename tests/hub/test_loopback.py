"""The loopback Hub serves the libraries' own calls."""

import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from huggingface_hub import HfApi
from huggingface_hub.errors import HfHubHTTPError, RepositoryNotFoundError


def test_create_upload_branch_and_pull_request(hub, tmp_path):
    api = HfApi(token=hub.token())
    (tmp_path / "model.safetensors").write_bytes(b"w" * 100)
    (tmp_path / "README.md").write_text("---\ntags: [a]\n---\n")
    for _ in range(2):
        assert api.create_repo("pets", exist_ok=True).repo_id == "acme/pets"
    first = api.upload_folder(repo_id="acme/pets", folder_path=tmp_path).oid
    assert api.upload_folder(repo_id="acme/pets", folder_path=tmp_path).oid == first
    pull = api.delete_file("README.md", "acme/pets", create_pr=True)
    assert "README.md" not in api.list_repo_files("acme/pets", revision=pull.pr_revision)
    assert hub.repo("acme/pets").files()["model.safetensors"] == b"w" * 100
    api.delete_file("README.md", "acme/pets")
    with pytest.raises(HfHubHTTPError, match="412"):
        api.delete_file("model.safetensors", "acme/pets", parent_commit=first)


@pytest.mark.parametrize("streaming", [False, True])
def test_datasets_loads_parquet(hub, tmp_path, streaming):
    from datasets import load_dataset

    pq.write_table(pa.table({"label": [3, 4]}), tmp_path / "t")
    files = {"data/test-00000-of-00001.parquet": (tmp_path / "t").read_bytes()}
    commit = hub.add_dataset("acme/photos", files).head()
    rows = load_dataset("acme/photos", split="test", revision=commit, streaming=streaming)
    assert [row["label"] for row in rows] == [3, 4]


def test_a_subprocess_reaches_it_with_the_login(hub):
    hub.login("someone")
    code = "import huggingface_hub; print(huggingface_hub.whoami()['name'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "someone\n"


@pytest.mark.parametrize("name", ["imagenet-1k", "ilsvrc/ImageNet-1k", "old/name"])
def test_other_names_of_a_repo_redirect_to_it(hub, name):
    aliases = ["imagenet-1k", "old/name"]
    repo = hub.add_dataset("ILSVRC/imagenet-1k", {"a.txt": "a"}, aliases=aliases, hash="sha256")
    info = HfApi().dataset_info(name, revision="main")
    assert (info.id, info.sha, len(info.sha)) == (repo.id, repo.head(), 64)
    assert HfApi().list_repo_files(name, repo_type="dataset") == ["a.txt"]
    assert Path(HfApi().hf_hub_download(name, "a.txt", repo_type="dataset")).read_text() == "a"
    assert hub.downloads == ["a.txt"]
    with pytest.raises(RepositoryNotFoundError):
        HfApi().model_info(name)
