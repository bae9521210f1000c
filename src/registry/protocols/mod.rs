//! One file for each kind of registry.

mod apt;
mod cargo;
mod conda;
mod go;
mod huggingface;
mod maven;
mod npm;
pub mod oci;
mod pypi;
mod pypi_index;

use super::protocol::Protocol;
use crate::rules::Protocol as Kind;

pub fn of(kind: Kind) -> &'static dyn Protocol {
    match kind {
        Kind::Oci => &oci::Oci,
        Kind::HuggingFace => &huggingface::HuggingFace,
        Kind::PyPi => &pypi::PyPi,
        Kind::Npm => &npm::Npm,
        Kind::Cargo => &cargo::Cargo,
        Kind::Apt => &apt::Apt,
        Kind::Go => &go::Go,
        Kind::Maven => &maven::Maven,
        Kind::Conda => &conda::Conda,
    }
}
