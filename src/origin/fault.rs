//! Why an origin gave no answer.

use std::error::Error;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultKind {
    /// The name, the connection, TLS or HTTP failed.
    Unreachable,
    Timeout,
    /// Our own limit on connections to it stayed exhausted.
    Busy,
    /// It answered, with a redirect that could not be followed.
    Redirect,
    /// The body that we were sending broke off.
    Upload,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Fault {
    pub kind: FaultKind,
    /// The origin may have received the request.
    pub sent: bool,
    /// For the operator. Holds no path or query.
    pub detail: String,
}

impl Fault {
    pub fn new(kind: FaultKind, detail: impl Into<String>) -> Self {
        Self {
            kind,
            sent: false,
            detail: detail.into(),
        }
    }

    /// With the innermost cause, which is the telling one.
    pub fn unreachable(doing: &str, error: &(dyn Error + 'static)) -> Self {
        let cause = std::iter::successors(Some(error), |&error| error.source())
            .last()
            .unwrap_or(error);
        Self::new(FaultKind::Unreachable, format!("{doing}: {cause}"))
    }

    pub fn after_sending(self) -> Self {
        Self { sent: true, ..self }
    }

    /// Whether it says something about the origin's health.
    pub fn is_origins(&self) -> bool {
        matches!(self.kind, FaultKind::Unreachable | FaultKind::Timeout)
    }
}
