//! The keys of the config file, with their limits and defaults.

use crate::document::Field;
use crate::document::Shape::{self, *};
use crate::rules::shape::RULES;

const PATH: Shape = Text(1, 4096);
const ADDRESS: Shape = Text(1, 300);

pub const CONFIG: Shape = Object(&[
    Field::new("$schema", Text(0, 4096), "For editors; not used."),
    Field::new("listen", ADDRESS, "Where HTTP/1.1, and HTTP/2 by prior knowledge, are served.")
        .or("127.0.0.1:8080"),
    Field::new("admin", ADMIN, "The admin port."),
    Field::new("workers", Integer(1, 1024), "Threads that serve requests: as many as there are cores."),
    Field::new("dataDir", PATH, "The disk tier's directory.").or("backsource-data"),
    Field::new("memorySize", Size, "The bound on objects in memory, those in flight included.").or("256MiB"),
    Field::new("diskSize", Size, "The bound on the data directory. 0 means memory alone.").or("10GiB"),
    Field::new("scrubInterval", Timeout, "Between checks of everything on disk. `forever` turns them off.")
        .or("7d"),
    Field::new("accessLog", PATH, "`stdout`, `off` or a path.").or("stdout"),
    Field::new("limits", LIMITS, "Limits on rules and requests."),
    Field::new(
        "vpcEndpoints",
        Map(&ADDRESS),
        "`host:port` by the name that a rule's `vpcEndpointURN` gives.",
    ),
    Field::new("domain", Text(1, 253), "Makes `<bucket>.<domain>` a name of each bucket."),
    Field::new(
        "buckets",
        Map(&Object(BUCKET)),
        "Buckets by name. Without it, a bucket's keys stand at the top level.",
    ),
    HOSTS,
    PUBLIC_READ,
    RULES,
]);

pub const BUCKET: &[Field] = &[HOSTS, PUBLIC_READ, RULES];

const HOSTS: Field = Field::new(
    "hosts",
    List(&ADDRESS, 0, usize::MAX),
    "The Host names that mean this bucket. `*` takes every other one.",
);
const PUBLIC_READ: Field = Field::new("publicRead", Bool, "Anyone may GET and HEAD its objects.").or("true");

const ADMIN: Shape = Object(&[
    Field::new("listen", ADDRESS, "Where metrics, probes, the status page and the admin API are served.")
        .or("127.0.0.1:9480"),
    Field::new(
        "token",
        Secret,
        "Required of `/api/*` as a Bearer token. Without one, only loopback clients may use it.",
    ),
]);

const LIMITS: Shape = Object(&[
    Field::new("maxRules", Integer(1, 1_000_000), "Rules in a bucket.").or("10"),
    Field::new("nestedPrefixes", Bool, "Let one rule's prefix begin another's. The longest wins.")
        .or("false"),
    Field::new("maxKeyLength", Integer(1, 16_384), "Bytes of a decoded key; beyond it, 400.").or("1024"),
    Field::new("maxHeadSize", Size, "A request's line and headers, from 8KiB to 1MiB; beyond it, 431.")
        .or("64KiB"),
    Field::new("headTimeout", Timeout, "To send a request's head; after it, 408.").or("10s"),
    Field::new(
        "sendTimeout",
        Timeout,
        "How long a client may go without reading a response, or without sending a body.",
    )
    .or("60s"),
    Field::new("keepAliveTimeout", Timeout, "How long a connection may be idle between requests.").or("60s"),
    Field::new("drainTimeout", Duration, "How long SIGTERM waits for responses to finish.").or("30s"),
    Field::new("maxRanges", Integer(1, 1024), "Ranges in a request; beyond it, 416.").or("16"),
    Field::new(
        "maxVariants",
        Integer(1, 1024),
        "`Vary` variants of a key; beyond it, the oldest is dropped.",
    )
    .or("32"),
    Field::new(
        "maxConnections",
        Integer(1, 10_000_000),
        "Client connections: half of the descriptor limit. Beyond it, the longest idle one is closed, or if none is idle, 503.",
    ),
]);
