//! The fields of an `origin` object, with their limits and defaults.

use crate::parsing::Field;
use crate::parsing::Shape::{self, *};

/// The schema of the `origin` object in the config of a rule or a registry.
pub const ORIGIN: Shape = Object(&[
    CONNECT_TIMEOUT,
    FIRST_BYTE_TIMEOUT,
    IDLE_TIMEOUT,
    MAX_CONNECTIONS,
    MAX_CONNECTION_AGE,
    CA_FILE,
    PARALLEL,
    HEDGE_AFTER,
    STALE_TIMEOUT,
    GZIP,
    ERROR_PAGES,
    CORS,
    ALLOW_PRIVATE_REDIRECTS,
]);

/// The schema of the `origin` object in the config of an agency (an account at another S3 store).
/// An agency has a single endpoint, so this has only connection settings and none for failover.
pub const CONNECTION: Shape = Object(&[
    CONNECT_TIMEOUT,
    FIRST_BYTE_TIMEOUT,
    IDLE_TIMEOUT,
    MAX_CONNECTIONS,
    MAX_CONNECTION_AGE,
    CA_FILE,
]);

const CONNECT_TIMEOUT: Field = Field::new(
    "connectTimeout",
    Timeout,
    "The time allowed to connect to an origin, including the DNS lookup and the TLS handshake.",
)
.or("3s");
const FIRST_BYTE_TIMEOUT: Field = Field::new(
    "firstByteTimeout",
    Timeout,
    "How long to wait for the response headers after sending a request.",
)
.or("30s");
const IDLE_TIMEOUT: Field = Field::new(
    "idleTimeout",
    Timeout,
    "How long to wait for more data while reading a response body.",
)
.or("30s");
const MAX_CONNECTIONS: Field = Field::new(
    "maxConnections",
    Integer(1, 65_535),
    "The maximum number of concurrent requests to one origin. Further requests wait for up to `firstByteTimeout`.",
)
.or("256");
const MAX_CONNECTION_AGE: Field = Field::new(
    "maxConnectionAge",
    Timeout,
    "A connection older than this is not reused, so that changes to the origin's DNS records take effect.",
)
.or("60s");
const CA_FILE: Field = Field::new(
    "caFile",
    Text(1, 4096),
    "The path of a PEM file with certificates to trust in addition to the system's. It can be set only in the config file.",
);
const PARALLEL: Field = Field::new("parallel", Integer(1, 32), "The maximum number of connections used to download [one large object](caching.md#large-objects-from-far-away). Set it to 1 to turn off parallel downloads.").or("8");
const HEDGE_AFTER: Field = Field::new(
    "hedgeAfter",
    Timeout,
    "If the response headers have not arrived after this time, the request is also sent to the next origin. At most a tenth of requests are duplicated in this way. It is off by default.",
);
const STALE_TIMEOUT: Field = Field::new(
    "staleTimeout",
    Timeout,
    "How long a client waits for a revalidation before it gets the stale copy, if serving stale is allowed. \
     For a rule, the default is `3s`, or four times the slowest origin's average response time if that is longer. \
     For a registry, the default is `2s`.",
);
const GZIP: Field = Field::new(
    "gzip",
    Bool,
    "If true, the node requests gzip from the origin when the client accepts gzip and does not request a range. It has no effect in proxy mode or for a registry.",
);
const ERROR_PAGES: Field = Field::new(
    "errorPages",
    Bool,
    "If true, browsers get the origin's error page for a 4xx response (except 408 and 429) instead of an S3 XML error. It has no effect in proxy mode or for a registry.",
);
const CORS: Field = Field::new(
    "cors",
    Bool,
    "If true, the origin's CORS rules apply through the node. The node forwards the `Origin` header and preflight requests, and caches a separate copy for each value of `Origin`. It has no effect in proxy mode or for a registry.",
);
const ALLOW_PRIVATE_REDIRECTS: Field = Field::new(
    "allowPrivateRedirects",
    Bool,
    "If true, the node follows redirects from a public IP address to a private one.",
)
.or("false");
