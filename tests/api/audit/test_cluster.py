"""A real Ray cluster of two nodes. The tests share it in this order, as the later ones harm it."""

import glob
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import metadata
from ipaddress import ip_address
from pathlib import Path

import psutil
import pytest

import hubscan
from hubscan.api.audit.cluster import joined
from hubscan.errors import UsageError
from tests.api.audit import ray_node
from tests.api.audit.models import FLAGS, QUICK, broken, model, reports, rows
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, one_error, run


class Node:
    """Has a working directory, Hub cache and scratch folder of its own, and no token."""

    def __init__(self, home, *head):
        self.home = home
        (home / "tmp").mkdir(parents=True)
        own = {
            "HF_HOME": str(home / "hf"),
            "HF_ENDPOINT": os.environ["HF_ENDPOINT"] + "/another-hub",
            "TMPDIR": str(home / "tmp"),
            "PYTHONPATH": str(Path(hubscan.__file__).parents[1]),
            "RAY_health_check_period_ms": "1000",
        }
        self.process = subprocess.Popen(
            [sys.executable, ray_node.__file__, str(home / "ray"), *head],
            cwd=home,
            env=os.environ | own,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.address = self.process.stdout.readline().strip()

    def processes(self):
        if self.process.poll() is not None:
            return []
        top = psutil.Process(self.process.pid)
        return [top, *top.children(recursive=True)]

    def kill(self):
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.communicate()

    def kill_workers(self):
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                if "ray::scan_on_node" in "".join(process.cmdline()):
                    process.kill()

    def unpacked(self, name="*"):
        """The scratch folders of the scans that are under way, or were cut short."""
        pattern = str(self.home / "tmp/hubscan-audit-*/model" / name / "config.json")
        return [Path(file).parents[2] for file in glob.glob(pattern)]

    def kill_while_scanning(self):
        deadline = time.monotonic() + 120
        while not self.unpacked() and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.5)  # A new worker's first scan takes seconds.
        self.kill()


@pytest.fixture(scope="module")
def nodes():
    if (release := metadata.version("ray")) != ray_node.RAY_RELEASE:
        pytest.skip(f"Ray {release} is not known to stay on this machine; see ray_node.py")
    home, started = Path(tempfile.mkdtemp()), []  # A short path: sockets are made in it.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_AUTH_MODE", "token")
        patch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
        patch.setenv("RAY_gcs_rpc_server_reconnect_timeout_s", "10")
        try:
            started.append(Node(home / "a"))
            assert started[0].address.startswith("127.0.0.1:")
            started.append(Node(home / "b", started[0].address))
            assert started[1].address == started[0].address
            yield started
        finally:
            for node in started[::-1]:
                if node.process.returncode is None:
                    node.kill()
            shutil.rmtree(home, ignore_errors=True)


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """Relative paths lead nowhere on a node, so the files have to be sent."""
    monkeypatch.chdir(tmp_path)
    for number in range(4):
        model(Path(f"models/{number}"), (CLEAN, BACKDOORED)[number % 2], number)
    (Path("models/0") / "model.onnx").write_bytes(b"export")
    broken(Path("models/broken"))
    shutil.copy(IMAGES, "images.parquet")
    Path("timm.py").write_text("raise RuntimeError('code in the working directory was run')")


def test_the_cluster_listens_and_connects_on_loopback_alone(nodes):
    with joined(nodes[0].address, "cpu"):
        processes = psutil.Process().children(recursive=True)
        sockets = [found for process in processes for found in process.net_connections()]
    assert sum(c.status == "LISTEN" for c in sockets) >= 5
    hosts = {ip_address(end.ip) for c in sockets for end in (c.laddr, c.raddr) if end}
    assert {str(getattr(host, "ipv4_mapped", None) or host) for host in hosts} == {"127.0.0.1"}


def test_nodes_fetch_private_models_themselves(nodes, hub, tmp_path, scans, no_plots):
    hub.add_dataset("acme/images", {"data/test-00000-of-00001.parquet": IMAGES.read_bytes()})
    for name, like in (("a", CLEAN), ("b", BACKDOORED)):
        hub.add_model(f"acme/{name}", like, private=True)
    hub.login("acme")
    far = hubscan.audit(
        "acme", "acme/images", output=tmp_path / "far", ray=nodes[0].address, **QUICK
    )
    assert scans == []
    assert all(list(node.home.glob("hf/hub/models--acme--*")) for node in nodes)
    near = hubscan.audit("acme", "acme/images", output=tmp_path / "near", **QUICK)
    assert len(reports(near)) == 2 and reports(far) == reports(near)


def test_a_node_killed_in_the_middle_of_a_scan_loses_nothing(nodes, tree, scans, no_plots):
    head, victim = nodes

    arguments = ("audit", "models", "--data", "images.parquet", *FLAGS)
    with ThreadPoolExecutor() as pool:
        killing = pool.submit(victim.kill_while_scanning)
        far = run(*arguments, "-o", "far", "--ray", head.address)
        killing.result()
    assert victim.unpacked(), "a scan that ends clears its files away"
    assert scans == [] and head.unpacked() == []

    near = run(*arguments, "-o", "near")
    assert far.exit_code == near.exit_code == 2
    assert rows(Path("far")) == rows(Path("near"))
    assert [name for name, row in rows(Path("far")).items() if not row["report"]] == ["broken"]
    for report in Path("near/reports").iterdir():
        assert Path("far/reports", report.name).read_text() == report.read_text()

    scans.clear()
    run(*arguments, "-o", "far")
    assert scans == ["broken"]


def test_a_node_with_another_version_judges_nothing(nodes, tree, monkeypatch):
    monkeypatch.setattr("hubscan.api.audit.cluster.__version__", "9.9")
    audit = hubscan.audit("models/1", "images.parquet", output="out", ray=nodes[0].address, **QUICK)
    (entry,) = audit.entries
    assert entry.verdict == "error" and "the audit runs 9.9" in entry.summary


def test_a_model_that_kills_every_worker_is_one_error(nodes, tree):
    head, attempts = nodes[0], set()
    options = {"output": "out", "ray": head.address, **QUICK}
    with ThreadPoolExecutor() as pool:
        auditing = pool.submit(hubscan.audit, "models/0", "images.parquet", **options)
        while not auditing.done():
            if started := set(head.unpacked("0")) - attempts:
                attempts |= started
                head.kill_workers()
            time.sleep(0.01)
    (entry,) = auditing.result().entries
    assert "worker died in every attempt" in entry.summary and len(attempts) == 4
    for folder in attempts:
        shutil.rmtree(folder)


def test_a_device_that_the_cluster_lacks(nodes, tree):
    with pytest.raises(UsageError, match="has no GPU"):
        hubscan.audit("models", output="out", ray=nodes[0].address, device="cuda")


def test_a_lost_cluster_is_an_error_and_no_verdict(nodes, tree):
    arguments = ("audit", "models", "--data", "images.parquet", *FLAGS, "-o", "out")
    with ThreadPoolExecutor() as pool:
        pool.submit(nodes[0].kill_while_scanning)
        result = run(*arguments, "--ray", nodes[0].address)
    assert result.exit_code == 2 and "was lost" in result.stderr
    assert rows(Path("out"))["broken"]["verdict"] == "pending"


def test_a_cluster_that_is_not_there(tree):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        line = one_error(run("audit", "models", "-o", "out", "--ray", address))
    assert "cannot be joined" in line and not Path("out").exists()


@pytest.mark.parametrize("address", ["local", "auto", "", "127.0.0.1", "127.0.0.1:99999"])
def test_an_address_that_names_no_head_never_reaches_ray(address, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    assert "HOST:PORT" in one_error(run("audit", CLEAN, "-o", tmp_path, "--ray", address))


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    line = one_error(run("audit", CLEAN, "-o", tmp_path, "--ray", "127.0.0.1:6379"))
    assert "`ray` extra" in line
