"""Real clients through one node that mirrors every kind of registry."""

import itertools
import re
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import registry_clients
import s3
from kit import Proxy, free_port, run
from registry_clients import CLIENTS, User
from stand_ins import images, models, packages
from stand_ins.site import PAYLOAD

PAIRS = [pytest.param(name, client, id=client.__name__) for name, clients in CLIENTS.items() for client in clients]


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    made = {
        "docker.io": images.Hub(tmp_path_factory.mktemp("hub")),
        "huggingface": models.ModelHub(),
        "pypi": packages.PyPi(),
        "npm": packages.Npm(),
        "cargo": packages.Crates(),
        "apt": packages.Debian(tmp_path_factory.mktemp("debian")),
        "rpm": packages.RpmRepository(tmp_path_factory.mktemp("rpm")),
        "go": packages.GoProxy(),
        "maven": packages.Central(),
        "conda": packages.Channel(),
    }
    yield made
    for stand_in in made.values():
        stand_in.stop()
    made["docker.io"].registry.stop()


@pytest.fixture
def upstreams(stand_ins):
    for stand_in in stand_ins.values():
        stand_in.start()
        stand_in.take_requests()
    return stand_ins


@pytest.fixture
def new_user(tmp_path, upstreams):
    numbers = itertools.count()
    return lambda node, name: User(tmp_path / f"user{next(numbers)}", node, name, upstreams[name])


def entries(upstreams, index_ttl="1h"):
    return {name: stand_in.entry() | {"indexTtl": index_ttl} for name, stand_in in upstreams.items()}


def go_offline(node, upstreams):
    """Stops the upstreams, and restarts the node so that every cached index has expired."""
    for stand_in in upstreams.values():
        stand_in.stop()
    node.amend(reload=False, registries=entries(upstreams, "0s")).restart()


def assert_from_the_mirror(requests):
    assert requests
    assert [request.target for request in requests if "backsource" not in request.headers.get("Via", "")] == []


@pytest.mark.parametrize(("name", "client"), PAIRS)
def test_a_client_installs_cold_warm_and_offline(name, client, upstreams, proxy, new_user):
    proxy.configure(registries=entries(upstreams)).start()
    assert client(new_user(proxy, name)) == PAYLOAD
    requests = upstreams[name].take_requests()
    assert_from_the_mirror(requests)
    assert any(request.sent for request in requests)
    assert client(new_user(proxy, name)) == PAYLOAD
    assert [request.target for request in upstreams[name].take_requests() if request.sent] == []
    go_offline(proxy, upstreams)
    assert client(new_user(proxy, name)) == PAYLOAD


@pytest.mark.parametrize(("name", "client"), PAIRS)
def test_a_client_logs_in_to_a_private_bucket(name, client, upstreams, proxy, new_user):
    tls = {}
    if name == "go":
        subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
        run("openssl", "req", "-x509", "-nodes", "-keyout", "key.pem", "-out", "cert.pem", *subject, cwd=proxy.folder)
        tls["tls"] = {"listen": f"127.0.0.1:{free_port()}", "certFile": "cert.pem", "keyFile": "key.pem"}
    proxy.configure(registries=entries(upstreams), publicRead=False, accessKeys=s3.KEYS, **tls).start()
    assert proxy.get("/v2/" if name == "docker.io" else f"/{name}/").status == 401
    assert client(new_user(proxy, name)) == PAYLOAD
    requests = upstreams[name].take_requests()
    assert_from_the_mirror(requests)
    sent = {request.headers.get("Authorization") for request in requests} - {None}
    assert sent <= {f"Bearer {token}" for token in upstreams["docker.io"].tokens}


def test_fifty_cold_pulls_fetch_each_layer_once_and_a_warm_one_no_manifest(upstreams, proxy, new_user):
    hub = upstreams["docker.io"]
    proxy.configure(registries=entries(upstreams, "0s")).start()
    users = [new_user(proxy, "docker.io") for _ in range(51)]

    def pull(user):
        registry_clients.run_skopeo(user, "copy", "docker://docker.io/sample:1.0", "dir:image")

    with ThreadPoolExecutor(50) as pool:
        list(pool.map(pull, users[:50]))
    fetched = Counter(request.path for request in hub.take_requests() if request.sent)
    assert set(fetched.values()) == {1}
    assert all(f"/signed/{layer.removeprefix('sha256:')}" in fetched for layer in hub.layers)
    pull(users[50])
    assert [(it.method, it.path) for it in hub.take_requests()] == [("HEAD", "/v2/library/sample/manifests/1.0")]


def download_gated(user, token):
    script = """if True:
        import huggingface_hub as hub
        try:
            print(open(hub.snapshot_download("acme/gated") + "/model.safetensors").read(20))
        except Exception as error:
            print(type(error).__name__)"""
    return user.run(sys.executable, "-c", script, HF_TOKEN=token).strip()


def test_a_gated_model_that_is_cached_needs_a_token_that_the_hub_accepts(upstreams, proxy, new_user):
    proxy.configure(registries=entries(upstreams)).start()
    expected = {models.TOKEN: PAYLOAD[::-1][:20], "": "GatedRepoError", "hf_other": "GatedRepoError"}
    for _ in ["online", "offline"]:
        assert {token: download_gated(new_user(proxy, "huggingface"), token) for token in expected} == expected
        go_offline(proxy, upstreams)
    assert download_gated(new_user(proxy, "huggingface"), "hf_unknown") == "LocalEntryNotFoundError"
    stored = b"".join(path.read_bytes() for path in proxy.folder.rglob("*") if path.is_file())
    assert PAYLOAD[::-1][:20].encode() in stored and models.TOKEN.encode() not in stored


@pytest.mark.parametrize("options", [[], ["--simple-md-filenames"], ["--zck"]], ids=["unique", "simple", "zchunk"])
def test_dnf_sees_a_new_release_at_once(options, proxy, tmp_path):
    (tmp_path / "repository").mkdir(mode=0o700)
    repository = packages.RpmRepository(tmp_path / "repository")
    try:
        repository.publish("1.1", *options)
        proxy.configure(registries={"rpm": repository.entry() | {"indexTtl": "1h"}}).start()
        user = User(tmp_path / "user", proxy, "rpm", repository)
        assert registry_clients.dnf(user) == PAYLOAD
        repository.publish("2.0", *options)
        assert "sample-2.0-1.noarch" in registry_clients.run_dnf(user, "--refresh", "upgrade")
    finally:
        repository.stop()


def test_npm_audits_and_installs_from_a_lock_file_through_an_empty_mirror(upstreams, proxy, new_user):
    proxy.configure(registries=entries(upstreams)).start()
    first, second = new_user(proxy, "npm"), new_user(proxy, "npm")
    registry_clients.npm(first)
    assert "found 0 vulnerabilities" in first.run("npm", "audit")
    assert proxy.url not in first.read("work/package-lock.json")
    proxy.admin("/api/purge", {"prefix": ""})
    second.write("work/package-lock.json", first.read("work/package-lock.json"))
    assert registry_clients.install_with(second, "npm", "ci", "--no-audit") == PAYLOAD


def test_two_nodes_share_every_registry_through_a_backing_bucket_but_nothing_gated(upstreams, ceph, daemon, new_user):
    home = s3.client(ceph)
    home.create_bucket(Bucket="registries")
    backed = {"agencies": {"ceph": s3.agency(ceph)}, "backing": {"agency": "ceph", "bucket": "registries"}}
    a, b = [daemon(Proxy).configure(registries=entries(upstreams), publicRead=True, **backed).start() for _ in "ab"]

    def install_all(node):
        for name, (client, *_) in CLIENTS.items():
            assert client(new_user(node, name)) == PAYLOAD

    install_all(a)
    gated = download_gated(new_user(a, "huggingface"), models.TOKEN)
    assert gated == PAYLOAD[::-1][:20]
    s3.drained(a)
    for stand_in in upstreams.values():
        stand_in.take_requests()
    install_all(b)
    assert [it.target for stand_in in upstreams.values() for it in stand_in.take_requests() if it.sent] == []
    keys = s3.listing(home, "registries")
    assert any("huggingface/_blobs/" in key for key in keys)
    assert not any(gated.encode() in s3.read(home, "registries", key) for key in keys)
    assert [key for key in keys if re.search("gated/resolve", key)] == []
    upstreams["huggingface"].stop()
    assert download_gated(new_user(b, "huggingface"), models.TOKEN) == "LocalEntryNotFoundError"
