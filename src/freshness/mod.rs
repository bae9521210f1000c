//! What may be stored, and for how long (RFC 9111, RFC 5861, RFC 9213). No I/O; time is a parameter.

mod directives;
mod policy;
mod terms;
pub mod vary;

pub use directives::Directives;
pub use policy::{Mode, Policy};
pub use terms::{Standing, Terms, Timing};

#[cfg(test)]
mod tests;
