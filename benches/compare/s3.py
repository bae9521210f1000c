"""Scenarios of the S3 API, which no peer has."""

import base64
import hashlib
import hmac
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import quote

from .bench import Bench, Result
from .contenders import MIB
from .load import Figures, populate
from .server import CLIENT_CORE, require, until

KEYS: dict[str, Any] = {"accessKeys": [{"id": "bench", "secret": "bench", "access": "admin"}]}


def presigned(method: str, resource: str) -> str:
    """By SigV2, which takes one line."""
    signature = base64.b64encode(hmac.digest(b"bench", f"{method}\n\n\n9999999999\n{resource}".encode(), "sha1"))
    query = f"AWSAccessKeyId=bench&Expires=9999999999&Signature={quote(signature, safe='')}"
    return f"{resource}{'&' if '?' in resource else '?'}{query}"


def signed_headers(host: str, path: str) -> dict[str, str]:
    """Of a GET, by SigV4 as the SDKs sign it. They are good for 15 minutes."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    scope, key = f"{now[:8]}/us-east-1/s3/aws4_request", b"AWS4bench"
    signed = {"host": host, "x-amz-content-sha256": (empty := hashlib.sha256().hexdigest()), "x-amz-date": now}
    lines = ["GET", path, "", *(f"{name}:{value}" for name, value in signed.items()), "", ";".join(signed), empty]
    request = hashlib.sha256("\n".join(lines).encode()).hexdigest()
    for part in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{request}"]:
        key = hmac.digest(key, part.encode(), "sha256")
    claim = f"AWS4-HMAC-SHA256 Credential=bench/{scope}, SignedHeaders={';'.join(signed)}, Signature={key.hex()}"
    return {"x-amz-content-sha256": empty, "x-amz-date": now, "Authorization": claim}


def listing(bench: Bench) -> Result:
    """A page of 500 keys, by the number of keys in the bucket"""
    counts = [1000, 1_000_000]
    bench.origin.content("100")
    with bench.running({f"{count:,} keys": bench.setup(memory=8 * MIB, extra=KEYS) for count in counts}) as servers:
        for server, count in zip(servers, counts, strict=True):
            populate(server, "/100/", count)

        def one_round(position: int) -> Figures:
            started = time.monotonic()
            for _ in range(100):
                # In key order these lie in the first half, so that every page is full.
                marker = f"100/{random.randrange(counts[position] // 10, counts[position] // 2)}"
                status, page = servers[position].get(f"{presigned('GET', '/')}&max-keys=500&marker={marker}")
                require(status == 200 and page.count(b"<Key>") == 500, "a page was not full")
            return {"page_ms": (time.monotonic() - started) * 10}

        return bench.interleave([server.name for server in servers], one_round)


def replication(bench: Bench) -> Result:
    """From an upload's 200 to its replica being readable on another node, at 100 uploads of 64 KiB a second"""
    content = os.urandom(65536)
    with bench.running({"destination": bench.setup(extra=KEYS)}) as [far]:
        far.cores = CLIENT_CORE
        far.pin()
        agency = {"endpoint": far.url, "accessKeyId": "bench", "secretAccessKey": "bench"}
        with bench.running({"node to node": bench.setup(extra=KEYS | {"agencies": {"far": agency}})}) as [near]:
            rule = "<Rule><Status>Enabled</Status><Destination><Bucket>copies</Bucket></Destination></Rule>"
            document = f"<ReplicationConfiguration><Agency>far</Agency>{rule}</ReplicationConfiguration>".encode()
            require(near.get(presigned("PUT", "/?replication"), "PUT", document)[0] == 200, "the document was refused")

            def lag(due: float) -> float:
                time.sleep(max(0.0, due - time.monotonic()))
                key = f"/{due}"
                require(near.get(presigned("PUT", key), "PUT", content)[0] == 200, "an upload failed")
                acknowledged = time.monotonic()
                # The destination takes every Host, so the bucket's name is part of the key there.
                until("the replica is there", lambda: far.get(f"/copies{key}") == (200, content))
                return time.monotonic() - acknowledged

            def one_round(_: int) -> Figures:
                start = time.monotonic()
                with ThreadPoolExecutor(64) as pool:
                    lags = sorted(pool.map(lag, [start + number / 100 for number in range(300)]))
                return {"lag_p99_ms": 1000 * lags[296], "lag_p50_ms": 1000 * lags[150]}

            return bench.interleave([near.name], one_round)
