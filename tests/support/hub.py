"""A Hub on 127.0.0.1 for the real client to talk to. Tests get it as the fixture `hub`.

    repo = hub.add_model("acme/pets", folder)      # or {"path": b"..."}; private=, gated=
    hub.add_dataset("acme/photos", {"data/test-00000-of-00001.parquet": ...})
    hub.add_dataset("ILSVRC/imagenet-1k", ..., aliases=["imagenet-1k"], hash="sha256")
    hub.login("acme")                              # sets HF_TOKEN; hub.token() only makes one
    hub.fail("POST .*/commit/", 429, times=1)      # also hub.drop(), hub.before(), hub.down()
    repo.files("refs/pr/1"), repo.pulls, repo.commit({...}), hub.requests, hub.downloads

It listens at HF_ENDPOINT, which subprocesses inherit. Every test starts with an empty cache, and
in the test's own process the client does not sleep between retries, but adds to `hub.waits`.
"""

import json
import math
import os
import re
import secrets
import shutil
import socket
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

from tests.support.hub_repo import Refusal, Repo
from tests.support.hub_routes import answer

CLASSIFIER = {"pipeline_tag": "image-classification"}
# On every answer: the requests that remain, and the seconds until the window is renewed.
QUOTA = {"RateLimit": '"api";r=499;t=200', "RateLimit-Policy": '"fixed window";"api";q=500;w=300'}


@dataclass(frozen=True)
class Account:
    namespaces: tuple
    role: str


class Request:
    def __init__(self, method, target, headers, body, accounts):
        url = urlsplit(target)
        self.method, self.headers, self.body = method, headers, body
        self.target, self.status = target, None
        self.raw_path, self.path, self.query = url.path, unquote(url.path), parse_qs(url.query)
        self.token = headers.get("Authorization", "").removeprefix("Bearer ") or None
        self.account = accounts.get(self.token)
        self.user = self.account and self.account.namespaces[0]

    json = property(lambda self: json.loads(self.body))
    form = property(lambda self: parse_qs(self.body.decode()))

    def __repr__(self):
        return f"{self.method} {self.path}"


class Hub:
    """Patterns are regular expressions, searched for in "METHOD /decoded/path"."""

    def __init__(self, patch):
        self.url = os.environ["HF_ENDPOINT"]
        self.repos, self.accounts, self.lfs = {}, {}, {}
        self.requests, self.faults, self.crashes, self.waits = [], [], [], []
        self.page_size = 50
        self.lock = threading.RLock()
        self._patch = patch

    def add(self, repo, files):
        """An id of one word becomes an alias, as on the Hub, where every repo has an owner now."""
        if "/" not in repo.id:
            repo.id, repo.aliases = f"legacy/{repo.id}", (repo.id, *repo.aliases)
        repo.commit(files, title="Initial commit")
        self.repos[repo.kind, repo.id] = repo
        return repo

    def add_model(
        self,
        repo_id,
        files=None,
        *,
        private=False,
        gated=False,
        aliases=(),
        hash="sha1",
        **metadata,
    ):
        """`metadata` is what the listing shows: pipeline_tag, library_name, tags, config."""
        repo = Repo(repo_id, "model", private, gated, CLASSIFIER | metadata, aliases, hash)
        return self.add(repo, files)

    def add_dataset(self, repo_id, files=None, **options):
        return self.add(Repo(repo_id, "dataset", **options), files)

    def repo(self, repo_id, kind="model"):
        return self.repos[kind, repo_id]

    def token(self, user="acme", *, role="write", orgs=()):
        token = "hf_" + secrets.token_hex(17)
        self.accounts[token] = Account((user, *orgs), role)
        return token

    def login(self, user="acme", **options):
        token = self.token(user, **options)
        self._patch.setenv("HF_TOKEN", token)
        return token

    def fail(self, pattern, status, *, times=math.inf, code=None, headers=None, message="Refused"):
        self._fault(pattern, times, Refusal(status, message, code, headers))

    def drop(self, pattern, *, times=math.inf, when="before"):
        """Hangs up "before" acting on a request, "after" it, or "midway" through the answer."""
        self._fault(pattern, times, when)

    def before(self, pattern, action, *, times=1):
        """Calls `action()` just before a request is served, say to move a branch."""
        self._fault(pattern, times, action)

    def _fault(self, pattern, times, effect):
        self.faults.append(SimpleNamespace(pattern=pattern, left=times, effect=effect))

    def seen(self, pattern):
        return [request for request in self.requests if re.search(pattern, repr(request))]

    @property
    def downloads(self):
        """The path in its repo of each file fetched, in order."""
        served = (request for request in self.seen("GET .*/resolve/") if request.status != 307)
        return [request.path.split("/resolve/")[1].split("/", 1)[1] for request in served]

    @property
    def writes(self):
        return self.seen(r"^(POST|PUT|DELETE) (?!.*/paths-info/|/api/validate-yaml)")

    def clear_cache(self):
        from huggingface_hub import HfFileSystem

        HfFileSystem.clear_instance_cache()
        for name in ("hub", "datasets"):
            shutil.rmtree(os.path.join(os.environ["HF_HOME"], name), ignore_errors=True)

    def start(self):
        self._server = _Server(("127.0.0.1", urlsplit(self.url).port), _Handler)
        self._server.hub = self
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    @contextmanager
    def down(self):
        """Connections are refused, as without a network."""
        self.stop()
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def offline(self):
        """As with HF_HUB_OFFLINE=1, here and in subprocesses."""
        from huggingface_hub import utils

        # A 0.x client reads the switch when it opens a session.
        reopen = getattr(utils, "reset_sessions", lambda: None)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
            patch.setenv("HF_HUB_OFFLINE", "1")
            reopen()
            try:
                yield
            finally:
                reopen()

    def serve(self, request):
        """Returns the status, headers and body, and when to hang up, if at all."""
        self.requests.append(request)
        effect = None
        for fault in self.faults:
            if fault.left > 0 and re.search(fault.pattern, repr(request)):
                fault.left, effect = fault.left - 1, fault.effect
                break
        hang_up = effect if isinstance(effect, str) else None
        try:
            if isinstance(effect, Refusal):
                raise effect
            if callable(effect):
                effect()
            result = None if hang_up == "before" else answer(self, request)
        except Refusal as refusal:
            body = json.dumps({"error": refusal.message}).encode()
            result = refusal.status, refusal.headers, body
        except Exception as crash:
            self.crashes.append(crash)
            raise
        if not isinstance(result, tuple):
            result = 200, {"Content-Type": "application/json"}, json.dumps(result).encode()
        request.status, headers, body = result
        return request.status, QUOTA | headers, body, hang_up


class _Server(ThreadingHTTPServer):
    allow_reuse_port = hasattr(socket, "SO_REUSEPORT")
    request_queue_size = 64


class _Handler(BaseHTTPRequestHandler):
    def handle_any(self):
        hub = self.server.hub
        request = Request(self.command, self.path, self.headers, self.read_body(), hub.accounts)
        with hub.lock:
            status, headers, body, hang_up = hub.serve(request)
        if hang_up in ("before", "after"):
            return
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in {**headers, "Content-Length": len(body)}.items():
                self.send_header(name, value)
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(body[: len(body) // 2] if hang_up else body)

    def read_body(self):
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = handle_any

    def log_message(self, *_):
        pass


@contextmanager
def running_hub():
    """The server behind the `hub` fixture, for fixtures of a wider scope. One runs at a time."""
    with pytest.MonkeyPatch.context() as patch:
        hub = Hub(patch)
        hurried = SimpleNamespace(**vars(time) | {"sleep": hub.waits.append})
        for module in ("huggingface_hub.utils._http", "huggingface_hub.file_download"):
            patch.setattr(f"{module}.time", hurried)
        patch.setattr("hubscan.hub.client.time", hurried)
        hub.clear_cache()
        hub.start()
        try:
            yield hub
        finally:
            hub.stop()
            hub.clear_cache()
    assert not hub.crashes, f"the loopback Hub itself failed: {hub.crashes!r}"
