"""The nginx that every proxy fetches from. It shares the load generator's core."""

import os
from pathlib import Path

from .contenders import MIB, nginx_with
from .server import CLIENT_CORE, Server, require

# Any path under /NAME/ gives the object of that name.
SIZES = {"100": 100, "1k": 1024, "4k": 4096, "64k": 65536, "slow": MIB // 2, "16m": 16 * MIB, "1g": 1024 * MIB}


class Origin(Server):
    def __init__(self, folder: Path) -> None:
        super().__init__("origin", folder)
        self.cores, self.polls = CLIENT_CORE, 0
        http = f"""server {{ listen 127.0.0.1:{self.port} backlog=4096; root .;
            default_type application/octet-stream; add_header Cache-Control "max-age=86400";
            location = /count {{ stub_status; }}
            location /slow/ {{ limit_rate 256k; try_files /slow =404; }}
            location ~ ^/(100|1k|4k|64k|16m|1g)/ {{ try_files /$1 =404; }} }}"""
        nginx_with(self, http)

    def start(self) -> Server:
        self.polls = 0
        return super().start()

    def content(self, name: str) -> Path:
        path = self.folder / name
        if not path.exists():
            with open(path, "wb") as file:
                for start in range(0, SIZES[name], MIB):
                    file.write(os.urandom(min(MIB, SIZES[name] - start)))
        return path

    def requests(self) -> int:
        """How many it has had, these polls aside."""
        self.polls += 1
        return int(self.get("/count")[1].splitlines()[2].split()[2]) - self.polls

    def verify(self, proxy: Server, path: str) -> None:
        expected = self.content(path.split("/")[1]).read_bytes()
        status, body = proxy.get(path)
        require(status == 200 and body == expected, f"{proxy.name} answered {path} with a wrong {status}")
