"""The loopback Hub's routes, written from the requests that huggingface_hub makes.

A handler returns JSON data, or (status, headers, body).
"""

import base64
import hashlib
import json
import posixpath
import re
from urllib.parse import unquote, urlencode

import yaml

from tests.support.hub_repo import LFS_SUFFIXES, Refusal, Repo

ID = r"(?P<id>[^/]+/[^/]+?)"
API = rf"/api/(?P<kind>model|dataset)s/{ID}"
WEB = rf"/(?:(?P<kind>dataset)s/)?{ID}"
REV = r"(?P<rev>refs/pr/\d+|[^/]+)"
# Ids had no owner once. In a path, such an id is told from an owner by what follows it.
ANY_ID = re.compile(
    r"/(?:api/)?(?:(?P<kind>model|dataset)s/)?(?P<id>[^/]+(?:/[^/]+)??)"
    r"(?=$|/(?:resolve|revision|tree|paths-info|auth-check|refs|commits|discussions)(?:/|$))"
)
DATE = "2026-01-01T00:00:00.000Z"
ROUTES = []


def route(methods, pattern):
    def register(handler):
        ROUTES.append((methods.split(), re.compile(pattern), handler))
        return handler

    return register


def answer(hub, request):
    if request.token and request.token not in hub.accounts:
        raise Refusal(401, "Invalid credentials in Authorization header")
    if moved := _moved(hub, request):
        return 307, {"Location": moved}, b""
    for methods, pattern, handler in ROUTES:
        if request.method in methods and (found := pattern.fullmatch(request.raw_path)):
            named = {key: unquote(value) for key, value in found.groupdict().items() if value}
            if "id" in named:
                named["repo"] = _visible(hub, request, named.pop("kind", "model"), named.pop("id"))
            return handler(hub, request, **named)
    if ANY_ID.match(request.raw_path):
        raise _not_found(request)
    raise Refusal(404, "No such route")


def _moved(hub, request):
    """An earlier id, or one in other capitals, leads to the present one by a relative redirect."""
    if not (found := ANY_ID.match(request.raw_path)):
        return None
    for repo in hub.repos.values():
        known = found["id"].lower() in (name.lower() for name in (repo.id, *repo.aliases))
        if known and repo.kind == (found["kind"] or "model") and found["id"] != repo.id:
            return request.target[: found.start("id")] + repo.id + request.target[found.end() :]
    return None


def _not_found(request):
    return Refusal(404 if request.account else 401, "Repository not found", "RepoNotFound")


def _is_member(request, repo):
    return bool(request.account) and repo.id.split("/")[0] in request.account.namespaces


def _may_read(request, repo):
    return _is_member(request, repo) or bool(request.account and request.user in repo.readers)


def _visible(hub, request, kind, repo_id):
    repo = hub.repos.get((kind, repo_id))
    if repo is None or (repo.private and not _may_read(request, repo)):
        raise _not_found(request)
    return repo


def _pass_gate(request, repo):
    if repo.gated and not _may_read(request, repo):
        raise Refusal(403 if request.account else 401, "Access is restricted", "GatedRepo")


def _need_writer(request):
    if not request.account:
        raise Refusal(401, "Invalid username or password.")
    if request.account.role != "write":
        raise Refusal(403, "You must use a write token")


def _need_access(request, repo, rev=None):
    """Anyone with a write token may open a pull request, and its author may add to it."""
    _need_writer(request)
    own_pull = any(pull.ref == rev and pull.author == request.user for pull in repo.pulls)
    if not (_is_member(request, repo) or own_pull or "create_pr" in request.query):
        raise Refusal(403, "Forbidden: pass `create_pr=1` to create a Pull Request")


def _page(hub, request, items):
    start = int(request.query.get("cursor", [0])[0])
    end, headers = start + hub.page_size, {}
    if end < len(items):
        query = urlencode(request.query | {"cursor": [end]}, doseq=True)
        headers["Link"] = f'<{hub.url}{request.raw_path}?{query}>; rel="next"'
    return 200, headers, json.dumps(items[start:end]).encode()


def _front_matter(text):
    found = re.match(r"\ufeff?---\r?\n(.*?)^---", text, re.S | re.M)
    return yaml.safe_load(found[1]) if found else None


def _web_url(hub, repo):
    return f"{hub.url}/{'datasets/' * (repo.kind == 'dataset')}{repo.id}"


@route("GET", "/api/whoami-v2")
def whoami(hub, request):
    if not request.account:
        raise Refusal(401, "Invalid username or password.")
    orgs = [{"name": name} for name in request.account.namespaces[1:]]
    auth = {"type": "access_token", "accessToken": {"role": request.account.role}}
    return {"type": "user", "name": request.user, "orgs": orgs, "auth": auth}


@route("POST", "/api/validate-yaml")
def validate_yaml(hub, request):
    try:
        _front_matter(request.json["content"])
    except yaml.YAMLError as error:
        return 400, {}, json.dumps({"errors": [{"message": str(error)}]}).encode()
    return {"errors": [], "warnings": []}


@route("POST", "/api/repos/create")
def create_repo(hub, request):
    _need_writer(request)
    asked = request.json
    repo_id = f"{asked['organization'] or request.user}/{asked['name']}"
    repo = Repo(repo_id, asked.get("type", "model"), asked.get("visibility") == "private")
    if not _is_member(request, repo):
        raise Refusal(403, "You don't have the rights to create a repo under this namespace")
    exists = (repo.kind, repo.id) in hub.repos
    if not exists:
        hub.add(repo, {".gitattributes": ""})
    return 409 if exists else 200, {}, json.dumps({"url": _web_url(hub, repo)}).encode()


@route("GET", "/api/models")
def list_models(hub, request):
    listed = [
        {"id": repo.id, "sha": repo.head(), **repo.metadata}
        for repo in hub.repos.values()
        if repo.kind == "model"
        and [repo.id.split("/")[0]] == request.query.get("author")
        and (not repo.private or _may_read(request, repo))
    ]
    return _page(hub, request, listed)


@route("GET", rf"{API}(?:/revision/{REV})?")
def info(hub, request, repo, rev="main"):
    files = repo.files(rev)
    found = {"id": repo.id, "sha": repo.head(rev), "private": repo.private, "gated": repo.gated}
    if repo.kind == "dataset" and "README.md" in files:
        found["cardData"] = _front_matter(files["README.md"].decode())
    return found | {"siblings": [{"rfilename": path} for path in files], **repo.metadata}


def _entries(repo, rev):
    entries, git_oid, oid = {}, repo.git_oid, repo.oid
    for path, content in sorted(repo.files(rev).items()):
        folder = path
        while folder := posixpath.dirname(folder):
            entries[folder] = {"type": "directory", "path": folder, "oid": git_oid(b""), "size": 0}
        entry = {"type": "file", "path": path, "oid": git_oid(content), "size": len(content)}
        if path.endswith(LFS_SUFFIXES):
            entry["lfs"] = {"oid": oid(path, content), "size": len(content), "pointerSize": 130}
        entries[path] = entry
    return entries


@route("GET", rf"{API}/tree/{REV}(?:/(?P<folder>.*))?")
def tree(hub, request, repo, rev, folder=""):
    entries, folder = _entries(repo, rev), folder.strip("/")
    if folder and entries.get(folder, {}).get("type") != "directory":
        raise Refusal(404, "Entry not found", "EntryNotFound")
    prefix = posixpath.join(folder, "")
    recursive = request.query.get("recursive", [""])[0].lower() == "true"
    below = [e for path, e in entries.items() if path.startswith(prefix)]
    listed = [e for e in below if recursive or "/" not in e["path"].removeprefix(prefix)]
    return _page(hub, request, listed)


@route("POST", rf"{API}/paths-info/{REV}")
def paths_info(hub, request, repo, rev):
    entries = _entries(repo, rev)
    return [entries[path] for path in request.form.get("paths", []) if path in entries]


@route("GET HEAD", rf"{WEB}/resolve/{REV}/(?P<path>.+)")
def download(hub, request, repo, rev, path):
    if path != "README.md":
        _pass_gate(request, repo)
    headers = {"X-Repo-Commit": repo.head(rev)}
    if (content := repo.files(rev).get(path)) is None:
        raise Refusal(404, "Entry not found", "EntryNotFound", headers)
    headers |= {"ETag": f'"{repo.oid(path, content)}"', "Accept-Ranges": "bytes"}
    if not (span := re.fullmatch(r"bytes=(\d*)-(\d*)", request.headers.get("Range", ""))):
        return 200, headers, content
    start = int(span[1]) if span[1] else max(0, len(content) - int(span[2]))
    part = content[start : int(span[2]) + 1 if span[1] and span[2] else None]
    headers["Content-Range"] = f"bytes {start}-{start + len(part) - 1}/{len(content)}"
    return 206, headers, part


@route("GET", rf"{API}/auth-check(?P<write>/write)?")
def auth_check(hub, request, repo, write=None):
    _pass_gate(request, repo)
    if write:
        _need_access(request, repo)
    return {}


@route("GET", rf"{API}/commits/{REV}")
def commits(hub, request, repo, rev):
    found = [(sha, repo.commits[sha]) for sha in repo.history(rev)]
    listed = [
        {"id": sha, "authors": [], "date": DATE, "title": c.title, "message": c.description}
        for sha, c in found
    ]
    return _page(hub, request, listed)


@route("GET", rf"{API}/refs")
def refs(hub, request, repo):
    def listed(refs, kind):
        return [
            {"name": name, "ref": f"refs/{kind}/{name}", "targetCommit": sha}
            for name, sha in refs.items()
            if not name.startswith("refs/")
        ]

    branches, tags = listed(repo.refs, "heads"), listed(repo.tags, "tags")
    return {"branches": branches, "tags": tags, "converts": []}


@route("POST", rf"{API}/branch/(?P<name>.+)")
def create_branch(hub, request, repo, name):
    _need_access(request, repo)
    if name in repo.refs:
        raise Refusal(409, "Reference already exists")
    repo.branch(name, request.json.get("startingPoint", "main"))
    return {}


@route("POST", rf"{API}/preupload/{REV}")
def preupload(hub, request, repo, rev):
    _need_access(request, repo, rev)
    files = repo.files(rev)
    return {
        "files": [
            {
                "path": path,
                "uploadMode": "lfs" if path.endswith(LFS_SUFFIXES) else "regular",
                "shouldIgnore": path in repo.ignored,
                "oid": repo.oid(path, files[path]) if path in files else None,
            }
            for path in (file["path"] for file in request.json["files"])
        ]
    }


@route("POST", rf"{WEB}\.git/info/lfs/objects/batch")
def lfs_batch(hub, request, repo):
    _need_writer(request)
    objects = request.json["objects"]
    for item in objects:
        if item["oid"] not in hub.lfs:
            item["actions"] = {"upload": {"href": f"{hub.url}/lfs/{item['oid']}"}}
    return {"transfer": "basic", "objects": objects}


@route("PUT", r"/lfs/(?P<digest>\w+)")
def lfs_upload(hub, request, digest):
    if hashlib.sha256(request.body).hexdigest() != digest:
        raise Refusal(400, "The content does not match its hash")
    hub.lfs[digest] = request.body
    return {}


@route("POST", rf"{API}/commit/{REV}")
def commit(hub, request, repo, rev):
    _need_access(request, repo, rev)
    if rev not in repo.refs:
        raise Refusal(404, "Invalid rev id", "RevisionNotFound")
    header, *operations = map(json.loads, request.body.splitlines())
    title, description = header["value"]["summary"], header["value"]["description"]
    parent = repo.head(header["value"].get("parentCommit", rev))
    as_pull = "create_pr" in request.query
    if not as_pull and parent != repo.head(rev):
        raise Refusal(412, "A commit has happened since. Please refresh and try again.")
    added, deleted = _changes(hub, repo.files(parent), operations)
    result = {}
    if as_pull:
        pull = repo.open_pull(title, description, request.user, rev, parent)
        rev, result["pullRequestUrl"] = pull.ref, f"{_web_url(hub, repo)}/discussions/{pull.number}"
    sha = repo.commit(added, delete=deleted, revision=rev, title=title, description=description)
    return result | {"commitOid": sha, "commitUrl": f"{_web_url(hub, repo)}/commit/{sha}"}


def _changes(hub, files, operations):
    added, deleted = {}, set()
    for kind, value in ((line["key"], line["value"]) for line in operations):
        path = value["path"]
        if kind == "file":
            added[path] = base64.b64decode(value["content"])
        elif kind == "lfsFile":
            if value["oid"] not in hub.lfs:
                raise Refusal(400, "An LFS pointer points to a file that does not exist")
            added[path] = hub.lfs[value["oid"]]
        elif kind == "deletedFolder":
            deleted |= {name for name in files if name.startswith(path.rstrip("/") + "/")}
        elif path in files:
            deleted.add(path)
        else:
            raise Refusal(404, "A file with this name doesn't exist", "EntryNotFound")
    return added, deleted


def _discussion(repo, pull):
    return {
        "num": pull.number,
        "title": pull.title,
        "author": {"name": pull.author},
        "status": pull.status,
        "createdAt": DATE,
        "repo": {"name": repo.id, "type": repo.kind},
        "isPullRequest": True,
    }


def _comment(pull):
    data = {"edited": False, "hidden": False, "latest": {"raw": pull.description}}
    author = {"name": pull.author}
    return {"id": "c1", "type": "comment", "createdAt": DATE, "author": author, "data": data}


@route("GET", rf"{API}/discussions")
def discussions(hub, request, repo):
    found = [
        _discussion(repo, pull)
        for pull in reversed(repo.pulls)
        if request.query.get("status", ["all"])[0] in ("all", pull.status)
        and request.query.get("author", [pull.author]) == [pull.author]
    ]
    start = int(request.query["p"][0]) * hub.page_size
    page = found[start : start + hub.page_size]
    return {"count": len(found), "start": start, "discussions": page}


@route("GET", rf"{API}/discussions/(?P<number>\d+)")
def discussion(hub, request, repo, number):
    pull = repo.pulls[int(number) - 1]
    changes = {"base": f"refs/heads/{pull.base}"}
    details = {"changes": changes, "filesWithConflicts": [], "events": [_comment(pull)]}
    return _discussion(repo, pull) | details


@route("POST", rf"{API}/discussions/(?P<number>\d+)/(?P<action>title|status|comment/c1/edit)")
def edit_discussion(hub, request, repo, number, action):
    pull = repo.pulls[int(number) - 1]
    _need_access(request, repo, pull.ref)
    event = {"id": "e1", "createdAt": DATE}
    if action == "title":
        data = {"from": pull.title, "to": request.json["title"]}
        pull.title = data["to"]
        return {"newTitle": event | {"type": "title-change", "data": data}}
    if action == "status":
        pull.status = request.json["status"]
        return {"newStatus": event | {"type": "status-change", "data": {"status": pull.status}}}
    pull.description = request.json["content"]
    return {"updatedComment": _comment(pull)}
