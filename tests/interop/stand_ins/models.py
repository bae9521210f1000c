"""The Hugging Face Hub, with Xet's headers and a gated repository."""

import hashlib
import json
import re

from .site import PAYLOAD, Reply, StandIn, sha256

COMMIT = "c0ffee00" * 5
TOKEN = "hf_accepted"
CONFIG = b'{"model_type": "sample"}'
REPOSITORIES = {
    "acme/open": {"config.json": CONFIG, "empty": b"", "model.safetensors": PAYLOAD.encode()},
    "acme/gated": {"config.json": CONFIG, "model.safetensors": PAYLOAD[::-1].encode()},
}


def git_name(content):
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


def is_large(name):
    return name.endswith(".safetensors")


def refuse(status, code, **headers):
    return Reply(status, b"{}", {"X-Error-Code": code, "X-Error-Message": f"The hub says {code}."} | headers)


def describe(name, content):
    entry = {"type": "file", "path": name, "size": len(content), "oid": git_name(content)}
    lfs = {"oid": sha256(content), "size": len(content), "pointerSize": 134}
    return entry | {"lfs": lfs, "xetHash": sha256(content[1:])} if is_large(name) else entry


class ModelHub(StandIn):
    protocol = "huggingface"

    def answer(self, request):
        if file := re.fullmatch(r"/(acme/\w+)/resolve/(\w+)/(.+)", request.path):
            return self.resolve(request, *file.groups())
        if file := re.fullmatch(r"/api/resolve-cache/models/(acme/\w+)/(\w+)/(.+)", request.path):
            return self.resolve(request, *file.groups())
        api = re.fullmatch(r"/api/models/(acme/\w+)(?:/(revision|tree|paths-info)/\w+)?", request.path)
        if not api or api[1] not in REPOSITORIES:
            return refuse(401, "RepoNotFound")
        entries = [describe(*file) for file in REPOSITORIES[api[1]].items()]
        if api[2] == "paths-info":
            return request.index([entry for entry in entries if entry["path"].encode() in request.body])
        if api[2] == "tree":
            start = int(request.query.get("cursor", 0))
            link = f'<{self.site.url}{request.path}?recursive=true&cursor={start + 2}>; rel="next"'
            return request.index(entries[start : start + 2], **({"Link": link} if entries[start + 2 :] else {}))
        siblings = [{"rfilename": entry["path"]} for entry in entries]
        return request.index(json.dumps({"id": api[1], "sha": COMMIT, "siblings": siblings}).encode())

    def resolve(self, request, repository, revision, name):
        if repository not in REPOSITORIES:
            return refuse(401, "RepoNotFound")
        if repository == "acme/gated" and request.headers["Authorization"] != f"Bearer {TOKEN}":
            return refuse(403 if "Authorization" in request.headers else 401, "GatedRepo")
        if revision not in ("main", COMMIT):
            return refuse(404, "RevisionNotFound")
        commit = {"X-Repo-Commit": COMMIT}
        if (content := REPOSITORIES[repository].get(name)) is None:
            return refuse(404, "EntryNotFound", **commit)
        if is_large(name):
            linked = {"X-Linked-Etag": f'"{sha256(content)}"', "X-Linked-Size": len(content)}
            token_url = f"{self.site.url}/api/models/{repository}/xet-read-token/{COMMIT}"
            xet = {"X-Xet-Hash": sha256(content[1:]), "Link": f'<{token_url}>; rel="xet-auth"'}
            return self.redirect(content, **commit, **linked, **xet)
        etag = f'"{git_name(content)}"'
        if request.path.startswith("/api/"):
            return request.file(content, "text/plain", ETag=etag, **commit)
        location = f"/api/resolve-cache/models/{repository}/{COMMIT}/{name}?etag={git_name(content)}"
        return Reply(307, b"see there", {"Location": location, "X-Linked-Etag": etag} | commit)
