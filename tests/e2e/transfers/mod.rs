//! Tests that a download through the node is never worse than the same download from the origin.

mod awkward_origin;
mod differential;
mod frugality;
mod giving_way;
mod scenario;
mod soundness;
