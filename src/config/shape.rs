//! Declares the settings of the config file, with their limits and defaults. The descriptions are
//! published in the JSON Schema and in `docs/reference/config.md`.

use crate::origin::shape::CONNECTION;
use crate::parsing::Field;
use crate::parsing::Shape::{self, *};
use crate::registry::REGISTRIES;
use crate::rules::shape::RULES;

const PATH: Shape = Text(1, 4096);
const ADDRESS: Shape = Text(1, 300);

/// The schema of the whole config file.
pub const CONFIG: Shape = Object(&[
    Field::new("$schema", Text(0, 4096), "The JSON Schema for editors to use. The node ignores it."),
    Field::new(
        "listen",
        ADDRESS,
        "The address that serves plain HTTP/1.1, and HTTP/2 with prior knowledge.",
    )
    .or("127.0.0.1:8080"),
    Field::new(
        "tls",
        TLS,
        "Adds a second listener for HTTP/1.1 and HTTP/2 over TLS. Default: no TLS.",
    ),
    Field::new("admin", ADMIN, "Settings for the admin port."),
    Field::new(
        "workers",
        Integer(1, 1024),
        "The number of threads that serve requests. Default: one per CPU core.",
    ),
    Field::new("dataDir", PATH, "The directory for the disk cache and uploaded objects.").or("backsource-data"),
    Field::new(
        "memorySize",
        Size,
        "The memory for cached objects and transfers in progress. It determines the [memory limit of the process](caching.md#memory).",
    )
    .or("256MiB"),
    Field::new(
        "diskSize",
        Size,
        "The maximum size of the data directory. 0 turns the disk cache off.",
    )
    .or("10GiB"),
    Field::new(
        "scrubInterval",
        Timeout,
        "The time between integrity checks of everything on disk. `forever` turns them off.",
    )
    .or("7d"),
    Field::new("accessLog", PATH, "Where to write the access log: `stdout`, `off` or a file path.").or("stdout"),
    Field::new("limits", LIMITS, "Limits on rules and requests."),
    Field::new(
        "vpcEndpoints",
        Map(&ADDRESS),
        "Maps each name that a rule's `vpcEndpointURN` may use to a `host:port`. Default: none.",
    ),
    Field::new(
        "accessKeys",
        List(&ACCESS_KEY, 0, usize::MAX),
        "The keys that clients may use to sign requests to this node. Default: none.",
    ),
    Field::new(
        "agencies",
        Map(&AGENCY),
        "Named accounts at S3 or OBS stores, used for private sources, replication and backing buckets. Default: none.",
    ),
    Field::new(
        "domain",
        Text(1, 253),
        "Serves each bucket at the host name `<bucket>.<domain>`. Default: no such host names.",
    ),
    Field::new(
        "buckets",
        Map(&Object(BUCKET)),
        "The buckets, by name. Default: one bucket named `default`, whose settings are at the top level.",
    ),
    HOSTS,
    PUBLIC_READ,
    PUBLIC_URL,
    RULES,
    REGISTRIES,
    WEBSITE,
    REPLICATION,
    DEFAULT_AGENCY,
    BACKING,
    REMEMBER_DELETES,
]);

/// The settings of one bucket.
pub const BUCKET: &[Field] = &[
    HOSTS,
    PUBLIC_READ,
    PUBLIC_URL,
    RULES,
    REGISTRIES,
    WEBSITE,
    REPLICATION,
    DEFAULT_AGENCY,
    BACKING,
    REMEMBER_DELETES,
];

const HOSTS: Field = Field::new(
    "hosts",
    List(&ADDRESS, 0, usize::MAX),
    "The host names that select this bucket. `*` matches any host that no other bucket has. Default: none, or `*` if there is no `buckets`.",
);
const PUBLIC_READ: Field = Field::new(
    "publicRead",
    Bool,
    "Lets anyone GET and HEAD the bucket's objects. You must set it explicitly if the bucket has a `privateSource`, `backing` or registry credentials.",
)
.or("true");

const REMEMBER_DELETES: Field = Field::new(
    "rememberDeletes",
    Bool,
    "[Records each delete](../guides/migrate-a-bucket.md#deletes), so that the key is not fetched from its source again.",
)
.or("false");

const PUBLIC_URL: Field = Field::new(
    "publicUrl",
    Text(10, 255),
    "The URL at which clients reach the bucket, used for links in registry indexes. Next to `buckets`, it is the URL of the whole node. Default: each request's scheme and `Host`.",
);

const WEBSITE: Field = Field::new(
    "website",
    PATH,
    "The path of an XML file with a `WebsiteConfiguration`. Default: none.",
);
const REPLICATION: Field = Field::new(
    "replication",
    PATH,
    "The path of an XML file with a `ReplicationConfiguration`. Default: none.",
);
const DEFAULT_AGENCY: Field = Field::new(
    "defaultAgency",
    Text(1, 256),
    "The agency to use when a replication document does not name one. Default: the document must name one.",
);
const BACKING: Field = Field::new(
    "backing",
    BACKING_BUCKET,
    "A remote S3 bucket that permanently stores this bucket's objects. Default: none.",
);

const BACKING_BUCKET: Shape = Object(&[
    Field::new(
        "agency",
        Text(1, 256),
        "The agency used to access the backing bucket.",
    )
    .required(),
    Field::new(
        "bucket",
        Text(1, 63),
        "The name of the backing bucket at the store.",
    )
    .required(),
    Field::new(
        "ttl",
        Duration,
        "How long a cached object is served before it is revalidated against the backing bucket.",
    )
    .or("1m"),
]);

const BUCKET_NAMES: Shape = List(&Text(1, 63), 0, usize::MAX);

const ACCESS_KEY: Shape = Object(&[
    Field::new("id", Text(1, 128), "The access key id.").required(),
    Field::new("secret", Secret, "The secret access key.").required(),
    Field::new(
        "access",
        Choice(&["read", "write", "admin"]),
        "What the key may do. `write` can also change objects, and `admin` can also manage buckets and their documents.",
    )
    .or("read"),
    Field::new("buckets", BUCKET_NAMES, "The buckets that this key may use. Default: all."),
]);

const AGENCY: Shape = Object(&[
    Field::new("endpoint", Text(10, 255), "The store's URL.").required(),
    Field::new(
        "region",
        Name(1, 64),
        "The region used in SigV4 signatures.",
    )
    .or("us-east-1"),
    Field::new(
        "signature",
        Choice(&["v4", "obs"]),
        "How requests to the store are signed: AWS SigV4 or the OBS signature.",
    )
    .or("v4"),
    Field::new(
        "pathStyle",
        Bool,
        "Puts the bucket name in the URL's path instead of its host name.",
    )
    .or("true"),
    Field::new(
        "accessKeyId",
        Secret,
        "The account's access key id. Required unless `credentials` is set.",
    ),
    Field::new(
        "secretAccessKey",
        Secret,
        "The account's secret access key. Required unless `credentials` is set.",
    ),
    Field::new(
        "sessionToken",
        Secret,
        "The session token for temporary credentials. Default: none.",
    ),
    Field::new(
        "credentials",
        Choice(&["aws"]),
        "[Finds credentials](stores.md#credentials) as the AWS SDKs do. Default: use `accessKeyId` and `secretAccessKey`.",
    ),
    Field::new(
        "headers",
        Map(&Secret),
        "Extra headers to sign and send with requests to the store, such as those for requester-pays or encryption. Default: none.",
    ),
    Field::new(
        "buckets",
        BUCKET_NAMES,
        "The local buckets in which an access key that is limited to some buckets may use this agency, by name or as the `defaultAgency`. Default: none.",
    ),
    Field::new(
        "origin",
        CONNECTION,
        "Connection settings for the store when it is a backing bucket or a replication target. Its `caFile` also applies to private sources.",
    ),
]);

const TLS: Shape = Object(&[
    Field::new("listen", ADDRESS, "The address that serves TLS.").required(),
    Field::new(
        "certFile",
        PATH,
        "The PEM file with the certificate and its chain. A renewed certificate is loaded within seconds.",
    )
    .required(),
    Field::new("keyFile", PATH, "The PEM file with the certificate's private key.").required(),
]);

const ADMIN: Shape = Object(&[
    Field::new(
        "listen",
        ADDRESS,
        "The address that serves metrics, health probes, the status page and the admin API.",
    )
    .or("127.0.0.1:9480"),
    Field::new(
        "token",
        Secret,
        "The Bearer token that requests to `/api/*` must send. Default: no token, and only loopback clients may use the API.",
    ),
]);

const LIMITS: Shape = Object(&[
    Field::new("maxRules", Integer(1, 1_000_000), "The maximum number of rules in a bucket.").or("10"),
    Field::new(
        "nestedPrefixes",
        Bool,
        "Allows one rule's prefix to start with another rule's prefix. The longest match wins.",
    )
    .or("false"),
    Field::new(
        "maxKeyLength",
        Integer(1, 16_384),
        "The maximum length of a decoded object key, in bytes. A longer key gets a 400.",
    )
    .or("1024"),
    Field::new(
        "maxHeadSize",
        Size,
        "The maximum size of a request's line and headers, from 8KiB to 1MiB. A larger request gets a 431.",
    )
    .or("64KiB"),
    Field::new(
        "headTimeout",
        Timeout,
        "How long a client may take to send a request's line and headers. A slower client gets a 408.",
    )
    .or("10s"),
    Field::new(
        "sendTimeout",
        Timeout,
        "How long a client may stall while reading a response or an HTTP/2 stream, or while sending a body.",
    )
    .or("60s"),
    Field::new(
        "keepAliveTimeout",
        Timeout,
        "How long a connection may be idle between requests.",
    )
    .or("60s"),
    Field::new(
        "drainTimeout",
        Duration,
        "How long the node waits for responses to finish after SIGTERM.",
    )
    .or("30s"),
    Field::new(
        "multipartExpiry",
        Timeout,
        "A multipart upload that gets no part for this long is aborted.",
    )
    .or("7d"),
    Field::new(
        "maxRanges",
        Integer(1, 1024),
        "The maximum number of ranges in a request. A request with more gets the whole object.",
    )
    .or("256"),
    Field::new(
        "maxVariants",
        Integer(1, 1024),
        "The maximum number of `Vary` variants cached for one key. Above it, the oldest is dropped.",
    )
    .or("32"),
    Field::new(
        "maxConnections",
        Integer(1, 10_000_000),
        "The maximum number of client connections. At the limit, the connection that has been idle longest is closed. If none is idle, the new client gets a 503. Default: half of the file descriptor limit.",
    ),
]);
