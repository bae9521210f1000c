"""Each proxy's configuration: one thread or worker, no access log, and the settings that are worth trying."""

import json
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .server import Server, free_port

OURS = "backsource"
BASELINE = "baseline"
MIB = 1 << 20


@dataclass
class Setup:
    binary: Path
    origin_port: int
    memory: int = 256 * MIB
    disk: int = 12288 * MIB
    # Whether the objects must come from disk. Varnish otherwise gets the disk's size as memory, which is its fastest.
    from_disk: bool = False
    tls: bool = False
    # Whether nginx is held to the disk: a second zone's expiring entries wake its cache manager every 10 ms.
    trims_promptly: bool = False
    # One of the peer's CANDIDATES.
    tuning: str = ""
    # Keys for our config file.
    extra: dict[str, Any] = field(default_factory=dict)


def mirror_rule(name: str, prefix: str, port: int) -> dict[str, Any]:
    source = {"sourceEndpoint": {"master": [f"http://127.0.0.1:{port}"]}}
    redirect = {"publicSource": source, "mirrorAllowHttpMethod": ["GET", "HEAD"]}
    return {"id": name, "condition": {"objectKeyPrefixEquals": prefix}, "redirect": redirect}


def backsource(server: Server, setup: Setup) -> None:
    config = {
        "listen": f"127.0.0.1:{free_port() if setup.tls else server.port}",
        "admin": {"listen": f"127.0.0.1:{free_port()}"},
        "workers": 1,
        "accessLog": "off",
        "memorySize": setup.memory,
        "diskSize": setup.disk,
        "rules": [mirror_rule("all", "", setup.origin_port)],
    }
    if setup.tls:
        config["tls"] = {"listen": f"127.0.0.1:{server.port}", "certFile": "../cert.pem", "keyFile": "../key.pem"}
    server.command = [
        str(setup.binary),
        "serve",
        "--config",
        server.write("config.json", json.dumps(config | setup.extra)),
    ]


def nginx_with(server: Server, http: str) -> None:
    temporary = " ".join(f"{kind}_temp_path tmp;" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    config = f"""
        daemon off; worker_processes 1; worker_rlimit_nofile 16384; pid nginx.pid; {"user root;" * (os.geteuid() == 0)}
        events {{ worker_connections 4096; }}
        http {{ access_log off; sendfile on; keepalive_requests 100000000; {temporary}
                open_file_cache max=8192 inactive=60s; open_file_cache_valid 600s; open_file_cache_min_uses 2;
                {http} }}"""
    server.command = ["nginx", "-p", str(server.folder), "-c", server.write("nginx.conf", config), "-e", "stderr"]


def nginx(server: Server, setup: Setup) -> None:
    keys = server.folder.parent
    tls = f"ssl_protocols TLSv1.3; ssl_certificate {keys}/cert.pem; ssl_certificate_key {keys}/key.pem;"
    pacemaker = "proxy_cache_path pacemaker keys_zone=pacemaker:16m inactive=1s manager_files=1 manager_sleep=10ms;"
    # Its cache of descriptors would go on serving files that it has evicted.
    paced = "open_file_cache off; location /100/ { proxy_pass http://origin; proxy_cache pacemaker; }"
    http = f"""
        proxy_cache_path cache levels=2 keys_zone=all:64m max_size={setup.disk} inactive=1d use_temp_path=off;
        {pacemaker * setup.trims_promptly}
        upstream origin {{ server 127.0.0.1:{setup.origin_port}; keepalive 256; keepalive_requests 100000000; }}
        server {{ listen 127.0.0.1:{server.port} backlog=4096 {"ssl http2" * setup.tls}; {tls * setup.tls}
          {setup.tuning} {paced * setup.trims_promptly}
          location / {{ proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_cache all; proxy_cache_lock on; proxy_cache_lock_timeout 60s; proxy_cache_lock_age 60s;
            proxy_buffer_size 128k; proxy_buffers 8 128k; proxy_busy_buffers_size 512k;
            proxy_temp_file_write_size 512k; }} }}"""
    nginx_with(server, http)


def varnish(server: Server, setup: Setup) -> None:
    storage = f"file,{server.folder}/storage,{setup.disk}" if setup.from_disk else f"malloc,{setup.disk}"
    unlogged = ",".join(f"-{side}{part}" for side in ["Req", "Resp", "Bereq", "Beresp"] for part in ["Header", "Unset"])
    server.command = ["varnishd", "-F", "-j", "none", "-T", "none", "-n", str(server.folder / "run"), "-s", storage]
    server.command += ["-a", f"127.0.0.1:{server.port}", "-b", f"127.0.0.1:{setup.origin_port}"]
    always = ["thread_pools=1", "thread_pool_min=1100", "listen_depth=4096", f"vsl_mask={unlogged}"]
    for parameter in always + setup.tuning.split():
        server.command += ["-p", parameter]


def traffic_server(server: Server, setup: Setup) -> None:
    records: dict[str, int | str] = {
        "http.server_ports": f"{server.port}:ip-in=127.0.0.1",
        "admin.user_id": "#-1",
        "local_state_dir": str(server.folder),
        "log.logfile_dir": str(server.folder),
        "log.logging_enabled": 0,
        "crash_log_helper": "NULL",
        "exec_thread.autoconfig": 0,
        "exec_thread.limit": 1,
        "accept_threads": 0,
        "net.connections_throttle": 16000,
        "net.listen_backlog": 4096,
        "cache.ram_cache.size": setup.memory,
        "cache.enable_read_while_writer": 1,
        "cache.read_while_writer.max_retries": 100,
        "http.cache.open_write_fail_action": 5,
        "http.cache.max_open_read_retries": 100,
        "http.cache.max_open_write_retries": 100,
        "http.wait_for_cache": 2,
    }
    records |= {name: int(value) for name, value in (setting.split("=") for setting in setup.tuning.split())}
    kinds = {int: "INT", str: "STRING"}
    lines = [f"CONFIG proxy.config.{name} {kinds[type(value)]} {value}" for name, value in records.items()]
    server.write("records.config", "\n".join(lines))
    server.write("remap.config", f"map / http://127.0.0.1:{setup.origin_port}/")
    server.write("storage.config", f"{server.folder} {setup.disk}")
    server.write("ip_allow.yaml", "ip_allow: [{apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL}]")
    server.command, server.variables = ["traffic_server"], {"PROXY_CONFIG_CONFIG_DIR": str(server.folder)}


def haproxy(server: Server, setup: Setup) -> None:
    config = f"""
global
  nbthread 1
  maxconn 4096
  {setup.tuning}
cache all
  total-max-size {setup.memory // MIB}
  max-object-size {32 * MIB}
  max-age 86400
listen all
  mode http
  timeout connect 5s
  timeout client 60s
  timeout server 60s
  bind 127.0.0.1:{server.port}
  http-reuse always
  http-request cache-use all
  http-response cache-store all
  server origin 127.0.0.1:{setup.origin_port}"""
    server.command = ["haproxy", "-db", "-f", server.write("haproxy.cfg", config)]


# By name: the command that prints its version, and its configuration.
PEERS: dict[str, tuple[list[str], Callable[[Server, Setup], None]]] = {
    "nginx": (["nginx", "-v"], nginx),
    "Varnish": (["varnishd", "-V"], varnish),
    "Traffic Server": (["traffic_server", "--version"], traffic_server),
    "HAProxy": (["haproxy", "-v"], haproxy),
}


# Each is tried on each workload, and the cheapest is measured.
LARGE_BUFFERS = "output_buffers 1 512k; http2_chunk_size 64k; ssl_buffer_size 64k;"
CANDIDATES = {
    "nginx": ["sendfile on;", "sendfile on; tcp_nopush on;", "sendfile off;", f"sendfile off; {LARGE_BUFFERS}"],
    "Varnish": ["thread_pool_min=1100", "thread_pool_min=70 workspace_thread=8k fetch_chunksize=256k"],
    "Traffic Server": ["cache.ram_cache_cutoff=4194304", "cache.ram_cache_cutoff=33554432 cache.ram_cache.algorithm=0"],
    "HAProxy": ["tune.bufsize 16384", "tune.bufsize 262144"],
}


def installed_peers() -> list[str]:
    return [name for name, (command, _) in PEERS.items() if shutil.which(command[0])]


def configure(name: str, server: Server, setup: Setup) -> Server:
    """Any name that is not a peer's is a variant of ours."""
    server.tls = setup.tls
    (PEERS[name][1] if name in PEERS else backsource)(server, setup)
    return server
