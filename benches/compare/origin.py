"""The nginx that every proxy fetches from. It shares the load generator's core."""

import os
from pathlib import Path

from .contenders import MIB, nginx_with
from .server import CLIENT_CORE, Server, require

# Any path under /NAME/ gives the object of that name.
SIZES = {"100": 100, "1k": 1024, "4k": 4096, "64k": 65536, "slow": MIB // 2, "1g": 1024 * MIB}
SIZES |= {f"{count}m": count * MIB for count in [1, 4, 16, 256]}


class Origin(Server):
    def __init__(self, folder: Path) -> None:
        super().__init__("origin", folder)
        self.cores, self.polls = CLIENT_CORE, 0
        http = f"""log_format size $body_bytes_sent;
          server {{ listen 127.0.0.1:{self.port} backlog=4096; root .;
            default_type application/octet-stream; add_header Cache-Control "max-age=86400";
            location = /count {{ stub_status; }}
            location ~ ^/sized/([0-9]+)/ {{ try_files /size-$1 =404; access_log sized.log size; }}
            location ^~ /slow/ {{ limit_rate 256k; try_files /slow =404; }}
            location ~ ^/({"|".join(SIZES)})/ {{ try_files /$1 =404; }} }}"""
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

    def sized(self, size: int) -> Path:
        """The object at any path under /sized/SIZE/."""
        path = self.folder / f"size-{size}"
        if not path.exists():
            path.write_bytes(os.urandom(size))
        return path

    def take_sized_log(self) -> list[int]:
        """The bytes sent for each of those since the last call."""
        log = self.folder / "sized.log"
        sizes = [int(line) for line in log.read_text().split()]
        log.write_text("")
        return sizes

    def requests(self) -> int:
        """How many it has had, these polls aside."""
        self.polls += 1
        return int(self.get("/count")[1].splitlines()[2].split()[2]) - self.polls

    def verify(self, proxy: Server, path: str) -> None:
        expected = self.content(path.split("/")[1]).read_bytes()
        status, body = proxy.get(path)
        require(status == 200 and body == expected, f"{proxy.name} answered {path} with a wrong {status}")
