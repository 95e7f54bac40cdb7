"""Reports whose commit and hashes are those of a given repo or folder, without a scan."""

import hashlib
from dataclasses import replace

from hubscan.hub.source import SETTINGS_FILES
from hubscan.report.records import BaseFile, WeightFile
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


def _report(verdict, files, changes, **model):
    report = make_report(verdict, **{"classes": 2, "searches": (), "alpha": -2.0, **changes})
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    weights = (WeightFile("model.safetensors", hashes["model.safetensors"], verdict),)
    configs = tuple(BaseFile(name, hashes[name]) for name in SETTINGS_FILES if name in hashes)
    return replace(report, model=replace(report.model, weights=weights, configs=configs, **model))


def report_on_repo(repo, verdict="pass", revision=None, **changes):
    commit = repo.head(revision or "main")
    place = {"name": repo.id, "repo_id": repo.id, "revision": revision, "commit": commit}
    return _report(verdict, repo.files(commit), changes, **place)


def report_on_folder(folder, verdict="pass", **changes):
    files = {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}
    return _report(verdict, files, changes, name=str(folder), repo_id=None, commit=None)
