"""Registries as files for nginx, each with what one install fetches from it."""

import base64
import hashlib
import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urljoin, urlsplit

from .contenders import MIB, nginx_with
from .server import CLIENT_CORE, Server

MANIFEST = "application/vnd.docker.distribution.manifest.v2+json"
VERSIONS = 200


@dataclass
class Install:
    accept: str
    # Paths below the registry's root.
    indexes: list[str]
    # The paths of the files, given an index's path at a mirror and its body.
    links: Callable[[str, bytes], list[str]]
    hashes: set[str] = field(default_factory=set)


class Upstream(Server):
    """Sends 50 MiB/s on each connection."""

    def __init__(self, folder: Path) -> None:
        super().__init__("upstream", folder)
        # apt-cacher-ng reaches no port above 32767.
        self.cores, self.port = CLIENT_CORE, 3143

    def serve(self, locations: str) -> None:
        nginx_with(
            self,
            f"""log_format size $body_bytes_sent; gzip on; gzip_proxied any; gzip_types application/json;
            server {{ listen 127.0.0.1:{self.port} backlog=4096; root www; access_log sent.log size; limit_rate 50m;
              types {{ text/html html; }} default_type application/octet-stream; {locations} }}""",
        )
        self.start()

    def put(self, path: str, content: bytes) -> str:
        (file := self.folder / "www" / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
        return hashlib.sha256(content).hexdigest()

    def take_sent(self) -> int:
        sent = sum(map(int, (log := self.folder / "sent.log").read_text().split()))
        log.write_text("")
        return sent


def image(upstream: Upstream) -> Install:
    def blob(kind: str, content: bytes) -> dict[str, object]:
        digest = f"sha256:{hashlib.sha256(content).hexdigest()}"
        install.hashes.add(upstream.put(f"v2/team/app/blobs/{digest}", content))
        return {"mediaType": f"application/vnd.docker.{kind}", "size": len(content), "digest": digest}

    def links(path: str, body: bytes) -> list[str]:
        return [urljoin(path, f"../blobs/{digest}") for digest in re.findall(r"sha256:\w+", body.decode())]

    install = Install(MANIFEST, ["team/app/manifests/1"], links)
    layers = [blob("image.rootfs.diff.tar.gzip", os.urandom(size * MIB)) for size in [1, 3, 12, 48]]
    config = blob("container.image.v1+json", b"{}")
    manifest = json.dumps({"schemaVersion": 2, "mediaType": MANIFEST, "config": config, "layers": layers}).encode()
    digest = f"sha256:{upstream.put('v2/team/app/manifests/1', manifest)}"
    upstream.put(f"v2/team/app/manifests/{digest}", manifest)
    upstream.serve(f"""location = /v2/ {{ return 200 "{{}}"; }}
        location ~ /blobs/(.*) {{ add_header Docker-Content-Digest $1; }}
        location ~ /manifests/ {{ default_type {MANIFEST}; add_header Docker-Content-Digest {digest}; }}""")
    return install


def node_packages(upstream: Upstream) -> Install:
    def links(_: str, body: bytes) -> list[str]:
        return [urlsplit(json.loads(body)["versions"]["1.0.0"]["dist"]["tarball"]).path]

    names = [f"package{number}" for number in range(100)]
    install = Install("application/vnd.npm.install-v1+json; q=1.0, application/json; q=0.8, */*", names, links)
    for name in names:
        tarball, versions = os.urandom(100_000), {}
        install.hashes.add(upstream.put(f"{name}/-/{name}-1.0.0.tgz", tarball))
        for version in [f"1.0.{patch}" for patch in range(VERSIONS)]:
            content = tarball if version == "1.0.0" else version.encode()
            dist = {
                "tarball": f"{upstream.url}/{name}/-/{name}-{version}.tgz",
                "shasum": hashlib.sha1(content).hexdigest(),
                "integrity": f"sha512-{base64.b64encode(hashlib.sha512(content).digest()).decode()}",
            }
            versions[version] = {"name": name, "version": version, "dependencies": {"other": "^1"}, "dist": dist}
        index = {"name": name, "dist-tags": {"latest": "1.0.0"}, "versions": versions}
        upstream.put(f"{name}/index", json.dumps(index).encode())
    upstream.serve("location ~ ^/[^/]+$ { default_type application/json; try_files $uri/index =404; }")
    return install


def wheels(upstream: Upstream) -> Install:
    def links(path: str, body: bytes) -> list[str]:
        return [urlsplit(urljoin(path, link)).path for link in re.findall(r'href="([^"#]*-1\.0-py3[^"#]*)', str(body))]

    names = [f"project{number}" for number in range(50)]
    install = Install("text/html", [f"{name}/" for name in names], links)
    for name in names:
        files = [f"{name}-1.{minor}-py3-none-any.whl" for minor in range(VERSIONS)]
        install.hashes.add(first := upstream.put(f"packages/{files[0]}", os.urandom(MIB)))
        hashes = [first, *(os.urandom(32).hex() for _ in files[1:])]
        anchors = [
            f'<a href="{upstream.url}/packages/{file}#sha256={sha256}">{file}</a>'
            for file, sha256 in zip(files, hashes, strict=True)
        ]
        upstream.put(f"simple/{name}/index.html", f"<html><body>{''.join(anchors)}</body></html>".encode())
    upstream.serve("")
    return install


def debs(upstream: Upstream) -> Install:
    files = {f"pool/main/p/package{number}/package{number}_1.0_all.deb": 500_000 for number in range(100)}
    files["dists/stable/main/binary-all/Packages.xz"] = 8 * MIB
    install = Install("*/*", ["dists/stable/InRelease"], lambda path, _: [urljoin(path, f"../../{it}") for it in files])
    install.hashes = {upstream.put(f"debian/{path}", os.urandom(size)) for path, size in files.items()}
    upstream.put("debian/dists/stable/InRelease", b"Suite: stable\n")
    upstream.serve("")
    return install
