//! The kinds of registry that can be mirrored.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Oci,
    HuggingFace,
    PyPi,
    Npm,
    Cargo,
    Apt,
    Go,
    Maven,
    Conda,
}

impl Protocol {
    pub const ALL: [Self; 9] = [
        Self::Oci,
        Self::HuggingFace,
        Self::PyPi,
        Self::Npm,
        Self::Cargo,
        Self::Apt,
        Self::Go,
        Self::Maven,
        Self::Conda,
    ];
    pub const NAMES: [&str; 9] = [
        "oci",
        "huggingface",
        "pypi",
        "npm",
        "cargo",
        "apt",
        "go",
        "maven",
        "conda",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|protocol| protocol.name() == name)
    }
}
