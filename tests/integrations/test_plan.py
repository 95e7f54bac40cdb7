import base64
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.integrations.runner import Repository, git, pull_request, push, run_action

CONFIG = b'{"architecture": "resnet10t"}'


def model(folder, weights=b"1", name="model.safetensors"):
    return {f"{folder}/config.json": CONFIG, f"{folder}/{name}": weights}


def plan(workspace, event=None, inputs=(), **options):
    return run_action(workspace, inputs, event, until="plan", bash=False, **options)


def found(workspace, event=None, **inputs):
    run = plan(workspace, event, inputs)
    assert run.code == 0, run.log
    return [] if run.outputs["verdict"] == "none" else run.work["models"] + run.work["strays"]


@pytest.fixture
def first(origin):
    files = model("a") | model("b") | {"b/pytorch_model.bin": b"2", "config.json": b'{"port": 1}'}
    return origin.commit(files)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"a/model.safetensors": b"2"}, ["a"]),
        ({"a/preprocessor_config.json": b"{}"}, ["a"]),
        ({"a/config.json": b"{damaged"}, ["a"]),
        ({"a/onnx/model.onnx": b"export"}, ["a"]),
        ({"b/model.safetensors": None}, ["b"]),
        (model("é, $(x)/*"), ["é, $(x)/*"]),
        (model("a/checkpoint-5"), ["a/checkpoint-5"]),
        (model("a/checkpoint-5") | model("a", b"2"), ["a"]),
        (model("a/.old") | model("a", b"2"), ["a", "a/.old"]),
        (model("."), ["."]),
        ({"c/adapter_config.json": b"{}", "c/adapter_model.safetensors": b"1"}, ["c"]),
        ({"a/old/copy": b'@\0\0\0\0\0\0\0{"fc.weight": {}}'}, ["a"]),
        ({"runs/best.pt": b"no config"}, ["runs/best.pt"]),
        ({"a": None}, []),
        ({"a/README.md": b"text", "a/optimizer.pt": b"state"}, []),
        ({"firmware.bin": b"code", "config.json": b'{"port": 2}'}, []),
    ],
)
def test_a_push_to_a_shallow_clone_scans_what_it_changed(origin, first, change, expected):
    origin.commit(change)
    origin.commit({"notes.txt": b"The push has a second commit."})
    assert found(origin.checkout(), push(first)) == expected


def test_an_adapter_is_scanned_again_with_its_base(origin):
    config = b'{"base_model_name_or_path": "a"}'
    adapter = {"c/adapter_config.json": config, "c/adapter_model.bin": b"1"}
    before = origin.commit(model("a") | adapter)
    origin.commit(model("a", b"2"))
    assert found(origin.checkout(), push(before)) == ["a", "c"]


def test_without_a_changed_checkpoint_nothing_is_installed_and_nothing_passes(origin, first):
    origin.commit({"notes.txt": b"text"})
    run = run_action(origin.checkout(), {"python": ""}, push(first))
    assert (run.code, run.ran, run.outputs["verdict"]) == (0, ["setup", "plan"], "none")
    assert "nothing was scanned" in run.summary


@pytest.mark.parametrize(
    "event", [push(), push(ref="refs/tags/v1"), ("workflow_dispatch", {}), push("f" * 40)]
)
def test_with_nothing_to_compare_with_everything_is_scanned(origin, first, event):
    assert found(origin.checkout(), event) == ["a", "b"]


def test_a_new_branch_is_compared_with_the_default_one(origin, first):
    git(origin.folder, "switch", "--create", "topic")
    origin.commit(model("b", b"2"))
    assert found(origin.checkout(), push(ref="refs/heads/topic")) == ["b"]


def test_after_a_forced_push_a_full_clone_stays_full(origin, first):
    dropped = origin.commit(model("a", b"2"))
    git(origin.folder, "reset", "--hard", first)
    workspace = origin.checkout("--single-branch")
    assert found(workspace, push(dropped)) == ["a"]
    assert git(workspace, "rev-parse", "--is-shallow-repository") == "false"


def test_a_pull_request_scans_its_own_changes(origin, first):
    git(origin.folder, "switch", "--create", "topic")
    event = pull_request(first, origin.commit(model("b", b"2")))
    assert found(origin.checkout(), event) == ["b"]
    assert found(origin.checkout(), ("merge_group", {"merge_group": {"base_sha": first}})) == ["b"]

    git(origin.folder, "switch", "main")
    origin.commit(model("a", b"2"))
    on_the_base = plan(origin.checkout(), ("pull_request_target", event[1]))
    assert (on_the_base.code, on_the_base.outputs["verdict"]) == (2, "error")
    assert "not that of the pull request" in on_the_base.log

    git(origin.folder, "merge", "topic")
    assert found(origin.checkout(), event) == ["b"]


def test_a_link_changes_with_its_target(origin, first):
    (origin.folder / "a/pytorch_model.bin").symlink_to("../blob")
    before = origin.commit({"blob": b"1"})
    origin.commit({"blob": b"2"})
    assert found(origin.checkout(), push(before)) == ["a"]


def test_a_submodule_is_scanned_or_named(origin, first, tmp_path):
    (inner := Repository(tmp_path / "inner")).commit(model("."))
    git(origin.folder, "submodule", "add", inner.folder.as_uri(), "hub")
    origin.commit({})
    assert found(origin.checkout("--recurse-submodules"), push(first)) == ["hub"]
    assert "submodule hub is not checked out" in plan(origin.checkout(), push(first)).log
    url = "git@hf.co:acme/pets"
    git(workspace := origin.checkout(), "config", "-f.gitmodules", "submodule.hub.url", url)
    assert plan(workspace, push(first)).outputs["verdict"] == "error"
    assert plan(workspace, push(first), inputs={"exclude": "hub"}).outputs["verdict"] == "none"


def test_exclude_and_models(origin, first):
    origin.commit({"tests/data/x.pt": b"fixture"} | model("a/inner"))
    workspace = origin.checkout()
    assert found(workspace, exclude="./tests/\r\n\nb") == ["a"]
    assert found(workspace, exclude="/tests\n/b/") == ["a"]
    assert found(workspace, exclude="*.pt") == ["a", "b"]
    shutil.rmtree(workspace / ".git")
    assert found(workspace, models="acme/pets\n**\n a \n") == ["acme/pets", "a", "b"]
    for inputs, message in (({"models": "c*"}, "No model folder matches"), ({}, "no git checkout")):
        run = plan(workspace, inputs=inputs)
        assert run.code == 2 and message in run.log


def test_the_plan_needs_no_package_and_runs_no_code_of_the_workspace(origin, first, tmp_path):
    origin.commit(dict.fromkeys(["json.py", "hubscan/__init__.py"], b"raise SystemExit(9)"))
    (python := tmp_path / "python").write_text(f'#!/bin/sh\nexec "{sys.executable}" -S "$@"\n')
    python.chmod(0o755)
    workspace, options = origin.checkout(), {"until": "plan", "env": {"PYTHONPATH": "."}}
    assert run_action(workspace, {"python": python}, **options).work["models"] == ["a", "b"]
    (line,) = run_action(workspace, {"python": python, "models": "c*"}, **options).commands
    assert line.startswith("::error title=hubscan::No model folder")


@pytest.mark.parametrize("left_behind", [False, True])
def test_the_token_goes_once_to_the_server_and_not_to_the_log(origin, first, left_behind):
    headers = []

    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            headers.extend(self.headers.get_all("Authorization", []))
            self.send_error(403)

    origin.commit({})
    workspace = origin.checkout()
    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        git(workspace, "remote", "set-url", "origin", f"{url}/acme/models")
        if left_behind:
            git(workspace, "config", f"http.{url}/.extraheader", "AUTHORIZATION: basic theirs")
        threading.Thread(target=server.handle_request, daemon=True).start()
        run = plan(workspace, push(first), env={"GITHUB_SERVER_URL": url})
    secret = base64.b64encode(b"x-access-token:token-of-the-job").decode()
    assert headers == ["basic theirs" if left_behind else f"basic {secret}"]
    assert run.work["models"] == ["a", "b"] and "out of reach" in run.log
    assert secret not in run.log + (workspace / ".git/config").read_text()
