import os
import shutil

import pytest
import s3
from kit import HERE, Nginx, Proxy, run
from playwright.sync_api import sync_playwright

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture
def daemon(tmp_path):
    """Makes servers, and stops them when the test ends."""
    made = []

    def make(kind):
        made.append(kind(tmp_path / f"{kind.__name__.lower()}{len(made)}"))
        return made[-1]

    yield make
    for server in made:
        server.stop()
    assert not any("panicked" in server.log() for server in made if (server.folder / "log").exists())


@pytest.fixture
def nginx(daemon):
    return daemon(Nginx)


@pytest.fixture
def proxy(daemon):
    return daemon(Proxy)


@pytest.fixture
def store(proxy):
    """A node with an admin key and the private bucket `bkt`."""
    return proxy.configure(accessKeys=s3.KEYS, domain="obs.localhost", buckets={"bkt": {"publicRead": False}}).start()


@pytest.fixture(scope="session")
def ceph(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ceph")
    yield s3.start_ceph(folder)
    run(HERE / "ceph-s3", "stop", folder)


@pytest.fixture(scope="session")
def browser():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[*quiet, only_loopback])
