"""Package managers install through the proxy, and again after its restart with the repository gone."""

import base64
import hashlib
import json
import sys
import zipfile

import pytest
from kit import rule, run

PAYLOAD = hashlib.shake_128(b"payload").hexdigest(400_000)


@pytest.fixture(params=["fresh", "stale"])
def twice(request, nginx, proxy, tmp_path):
    """Runs `install(folder)` through the proxy, then offline, when the copies are fresh or long stale."""

    def go(install):
        nginx.start()
        redirect = {"mirrorFollowRedirect": True, "mirrorHttpHeader": {"pass": ["accept"]}}
        cache = {"defaultTtl": 0} if request.param == "stale" else {}
        proxy.configure(rules=[rule(nginx.url, redirect=redirect, cache=cache)]).start()
        for name in ["online", "offline"]:
            (tmp_path / name).mkdir()
            assert install(tmp_path / name).read_text() == PAYLOAD
            nginx.stop()
            proxy.restart()

    return go


def test_pip(nginx, proxy, twice):
    folder, name = nginx.root / "simple/sample", "sample-1.0+local-py3-none-any.whl"
    folder.mkdir(parents=True)
    with zipfile.ZipFile(folder / name, "w") as wheel:
        wheel.writestr("sample/payload.txt", PAYLOAD)
        wheel.writestr(
            "sample-1.0+local.dist-info/METADATA", "Metadata-Version: 2.1\nName: sample\nVersion: 1.0+local\n"
        )
        wheel.writestr(
            "sample-1.0+local.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        wheel.writestr("sample-1.0+local.dist-info/RECORD", "")
    digest = hashlib.sha256((folder / name).read_bytes()).hexdigest()
    (folder / "index.html").write_text(
        f'<!DOCTYPE html><a href="{name.replace("+", "%2B")}#sha256={digest}">{name}</a>'
    )

    def install(target):
        options = [
            "--no-cache-dir",
            "--disable-pip-version-check",
            "--index-url",
            f"{proxy.url}/simple/",
            "--target",
            target,
        ]
        run(sys.executable, "-m", "pip", "install", *options, "sample", PIP_CONFIG_FILE="/dev/null")
        return target / "sample/payload.txt"

    twice(install)


def test_npm(nginx, proxy, twice, tmp_path):
    source, manifest = tmp_path / "package", {"name": "@scope/sample", "version": "1.0.0"}
    source.mkdir()
    (source / "package.json").write_text(json.dumps(manifest))
    (source / "payload.txt").write_text(PAYLOAD)
    run("tar", "czf", nginx.root / "sample.tgz", "package", cwd=tmp_path)
    digest = base64.b64encode(hashlib.sha512((nginx.root / "sample.tgz").read_bytes()).digest()).decode()
    version = manifest | {"dist": {"tarball": f"{proxy.url}/sample.tgz", "integrity": f"sha512-{digest}"}}
    (nginx.root / "@scope").mkdir()
    listing = {"name": manifest["name"], "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}}
    (nginx.root / "@scope/sample").write_text(json.dumps(listing))

    def install(target):
        options = [
            "--no-audit",
            "--no-fund",
            "--no-update-notifier",
            "--userconfig=/dev/null",
            f"--cache={target}/cache",
        ]
        run("npm", "install", *options, f"--registry={proxy.url}/", f"--prefix={target}", manifest["name"], cwd=target)
        return target / "node_modules/@scope/sample/payload.txt"

    twice(install)


def test_apt(nginx, proxy, twice, tmp_path):
    source = tmp_path / "package"
    (source / "DEBIAN").mkdir(parents=True)
    control = (
        "Package: sample\nVersion: 1.0+b1~x\nArchitecture: all\nMaintainer: nobody@example.com\nDescription: sample\n"
    )
    (source / "DEBIAN/control").write_text(control)
    (source / "payload.txt").write_text(PAYLOAD)
    run("dpkg-deb", "--root-owner-group", "--build", source, nginx.root)
    (nginx.root / "Packages").write_text(run("apt-ftparchive", "packages", ".", cwd=nginx.root))
    (nginx.root / "Release").write_text(run("apt-ftparchive", "release", ".", cwd=nginx.root))
    # Signed, as real repositories are: apt then asks for no file that is absent.
    gpg = ["gpg", "--batch", "--homedir", tmp_path, "--pinentry-mode", "loopback", "--passphrase", ""]
    run(*gpg, "--quick-generate-key", "nobody@example.com", "ed25519")
    run(*gpg, "--clearsign", "--output", nginx.root / "InRelease", nginx.root / "Release")
    run(*gpg, "--export", "--output", tmp_path / "key.gpg")
    run("gpgconf", "--homedir", tmp_path, "--kill", "gpg-agent")

    def install(root):
        for folder in [
            "etc/apt/apt.conf.d",
            "etc/apt/preferences.d",
            "var/lib/dpkg",
            "var/lib/apt/lists",
            "var/cache/apt/archives",
            "var/log/apt",
        ]:
            (root / folder).mkdir(parents=True)
        (root / "var/lib/dpkg/status").touch()
        (root / "etc/apt/sources.list").write_text(f"deb [signed-by={tmp_path}/key.gpg] {proxy.url} /\n")
        (root / "apt.conf").write_text(f"""
            Dir "{root}"; APT::Sandbox::User "root"; APT::Update::Error-Mode "any";
            DPkg::Options {{ "--root={root}"; "--force-not-root"; "--log=/dev/null"; }};""")
        run("apt-get", "update", APT_CONFIG=root / "apt.conf")
        run("apt-get", "install", "-y", "sample", APT_CONFIG=root / "apt.conf")
        return root / "payload.txt"

    twice(install)
