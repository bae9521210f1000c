//! How a request was answered. The log, the metric and `Cache-Status` all come from this one value.

use http::HeaderValue;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tier {
    Memory,
    Disk,
}

/// Why an origin was asked (RFC 9211's `fwd`).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Forward {
    UriMiss,
    VaryMiss,
    Partial,
    Stale,
    Request,
    Method,
    Bypass,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Hit(Tier),
    /// Past its lifetime, while a revalidation runs behind it.
    StaleWhileRevalidate,
    /// Past its lifetime, because the origins fail.
    StaleOnError,
    /// The origin confirmed the copy.
    Revalidated,
    /// Fetched and kept.
    Stored(Forward),
    /// Answered by another request's fetch.
    Collapsed(Forward),
    /// Fetched, and not kept.
    Passed(Forward),
    /// The origins gave no usable answer.
    Failed(Forward),
    /// Neither the cache nor an origin had a part in it.
    Local,
}

impl Outcome {
    pub const LABELS: [&str; 8] = [
        "hit",
        "stale",
        "revalidated",
        "miss",
        "collapsed",
        "pass",
        "error",
        "local",
    ];

    /// Its place in [`Self::LABELS`].
    pub fn position(self) -> usize {
        match self {
            Self::Hit(_) => 0,
            Self::StaleWhileRevalidate | Self::StaleOnError => 1,
            Self::Revalidated => 2,
            Self::Stored(_) => 3,
            Self::Collapsed(_) => 4,
            Self::Passed(_) => 5,
            Self::Failed(_) => 6,
            Self::Local => 7,
        }
    }

    /// Whether the answer is in the store afterwards, or on its way there.
    pub fn is_kept(self) -> bool {
        !matches!(self, Self::Passed(_) | Self::Failed(_) | Self::Local)
    }

    pub fn label(self) -> &'static str {
        Self::LABELS[self.position()]
    }

    pub fn cache_status(self) -> Option<HeaderValue> {
        macro_rules! forwarded {
            ($why:expr, $rest:literal) => {
                match $why {
                    Forward::UriMiss => forwarded!(@ "uri-miss", $rest),
                    Forward::VaryMiss => forwarded!(@ "vary-miss", $rest),
                    Forward::Partial => forwarded!(@ "partial", $rest),
                    Forward::Stale => forwarded!(@ "stale", $rest),
                    Forward::Request => forwarded!(@ "request", $rest),
                    Forward::Method => forwarded!(@ "method", $rest),
                    Forward::Bypass => forwarded!(@ "bypass", $rest),
                }
            };
            (@ $why:literal, $rest:literal) => {
                const { HeaderValue::from_static(concat!("backsource; fwd=", $why, $rest)) }
            };
        }
        Some(match self {
            Self::Hit(Tier::Memory) => {
                const { HeaderValue::from_static("backsource; hit; detail=memory") }
            }
            Self::Hit(Tier::Disk) => {
                const { HeaderValue::from_static("backsource; hit; detail=disk") }
            }
            Self::StaleWhileRevalidate => {
                const { HeaderValue::from_static("backsource; hit; detail=stale-while-revalidate") }
            }
            Self::StaleOnError => forwarded!(@ "stale", "; detail=stale-if-error"),
            Self::Revalidated => forwarded!(@ "stale", "; fwd-status=304"),
            Self::Stored(why) => forwarded!(why, "; stored"),
            Self::Collapsed(why) => forwarded!(why, "; collapsed"),
            Self::Passed(why) | Self::Failed(why) => forwarded!(why, ""),
            Self::Local => return None,
        })
    }
}
