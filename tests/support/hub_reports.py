"""Reports whose commit and hashes are those of a given repo or folder, without a scan."""

import hashlib
from dataclasses import replace

from hubscan.report.records import WeightFile
from tests.support.reports import make_report

README = b"\xef\xbb\xbf---\r\nlanguage: no # Norwegian\r\n---\r\n# Pets\r\n"
MODEL = {
    "README.md": README,
    "config.json": b'{"architecture": "resnet10t"}',
    "model.safetensors": b"weights",
}


def write(folder, files):
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


def _report(verdict, weights, changes, **model):
    report = make_report(verdict, **{"classes": 2, "searches": (), **changes})
    file = WeightFile("model.safetensors", hashlib.sha256(weights).hexdigest(), verdict)
    return replace(report, model=replace(report.model, weights=(file,), **model))


def report_on_repo(repo, verdict="pass", revision=None, **changes):
    commit = repo.head(revision or "main")
    weights = repo.files(commit)["model.safetensors"]
    place = {"name": repo.id, "repo_id": repo.id, "revision": revision, "commit": commit}
    return _report(verdict, weights, changes, **place)


def report_on_folder(folder, verdict="pass", **changes):
    weights = (folder / "model.safetensors").read_bytes()
    return _report(verdict, weights, changes, name=str(folder), repo_id=None, commit=None)
