"""Docker Hub's tokens and redirects, in front of a real docker-registry."""

import json
import re
import secrets

from kit import Daemon, request

from .archives import tar, tgz
from .site import PAYLOAD, Reply, StandIn, sha256

REPOSITORY = "library/sample"
MANIFEST, INDEX = "application/vnd.oci.image.manifest.v1+json", "application/vnd.oci.image.index.v1+json"


class DockerRegistry(Daemon):
    def start(self):
        config = {
            "version": "0.1",
            "log": {"level": "error", "accesslog": {"disabled": True}},
            "storage": {"filesystem": {"rootdirectory": str(self.folder / "store")}},
            "http": {"addr": f"127.0.0.1:{self.port}"},
        }
        (self.folder / "config.yml").write_text(json.dumps(config))
        return self.spawn("docker-registry", "serve", "config.yml")

    def push(self, kind, content, tag=None):
        digest = f"sha256:{sha256(content)}"
        if kind in (MANIFEST, INDEX):
            target = f"/v2/{REPOSITORY}/manifests/{tag or digest}"
        else:
            upload = request(self.port, "POST", f"/v2/{REPOSITORY}/blobs/uploads/")
            target = f"{upload.headers['Location'].removeprefix(self.url)}&digest={digest}"
        response = request(self.port, "PUT", target, content, {"Content-Type": kind})
        assert response.status == 201, response.body
        return {"mediaType": kind, "digest": digest, "size": len(content)}


class Hub(StandIn):
    protocol = "oci"

    def __init__(self, folder):
        super().__init__()
        self.registry, self.tokens = DockerRegistry(folder).start(), {}
        contents = [{"payload.txt": PAYLOAD}, {"motd": "hello"}]
        layers = [self.registry.push("application/vnd.oci.image.layer.v1.tar+gzip", tgz(files)) for files in contents]
        self.layers = [layer["digest"] for layer in layers]
        rootfs = {"type": "layers", "diff_ids": [f"sha256:{sha256(tar(files))}" for files in contents]}
        manifests = []
        for architecture in ["amd64", "arm64"]:
            platform = {"os": "linux", "architecture": architecture}
            settings = json.dumps(platform | {"rootfs": rootfs}).encode()
            config = self.registry.push("application/vnd.oci.image.config.v1+json", settings)
            manifest = {"schemaVersion": 2, "mediaType": MANIFEST, "config": config, "layers": layers}
            manifests.append(self.registry.push(MANIFEST, json.dumps(manifest).encode()) | {"platform": platform})
        self.tags = ["1.0", "1.1", "latest"]
        for tag in self.tags:
            index = {"schemaVersion": 2, "mediaType": INDEX, "manifests": manifests}
            self.registry.push(INDEX, json.dumps(index).encode(), tag)

    def deliver(self, asked):
        if asked.path != "/token":
            return super().deliver(asked)
        assert asked.query["service"] == "hub.example.com"
        self.tokens[token := secrets.token_hex()] = asked.query.get("scope")
        return Reply(200, json.dumps({"access_token": token, "expires_in": 300}).encode())

    def answer(self, asked):
        named = re.fullmatch(r"/v2/(.+)/(blobs|manifests|tags)/[^/]+", asked.path)
        scope = f"repository:{named[1]}:pull" if named else ""
        if self.tokens.get(asked.headers.get("Authorization", "").removeprefix("Bearer ")) != scope:
            challenge = f'Bearer realm="{self.cdn.url}/token",service="hub.example.com",scope="{scope}"'
            return Reply(401, b'{"errors": [{"code": "UNAUTHORIZED"}]}', {"WWW-Authenticate": challenge})
        if named[2] == "tags":
            rest = [tag for tag in self.tags if tag > asked.query.get("last", "")]
            more = {"Link": f'</v2/{named[1]}/tags/list?last={rest[1]}&n=2>; rel="next"'} if rest[2:] else {}
            return asked.index({"name": named[1], "tags": rest[:2]}, **more)
        found = request(self.registry.port, "GET", asked.path, headers={"Accept": asked.headers.get("Accept", "")})
        if named[2] == "blobs" and found.status == 200:
            return self.redirect(found.body, 307)
        kept = ["Content-Type", "Docker-Content-Digest", "Etag"]
        return Reply(found.status, found.body, {name: found.headers[name] for name in kept if name in found.headers})
