import pytest
from kit import Nginx, Proxy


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
