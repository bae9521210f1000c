//! The kinds of listener.

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Plain,
    Tls,
    Admin,
}

impl Port {
    pub fn setting(self) -> &'static str {
        match self {
            Self::Plain => "--listen",
            Self::Tls => "tls.listen",
            Self::Admin => "--admin-listen",
        }
    }
}
