//! Computes and verifies checksums of bodies, and provides hashing and hex helpers.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm;
use http::{HeaderMap, HeaderName};
use md5::Digest as _;
use ring::digest;

use super::fields;

/// The checksum headers that cover one message's body, and so are wrong for a range of it.
pub const HEADERS: [&str; 2] = ["content-md5", "content-digest"];

/// The name of the checksum header that covers the whole object, even in a range response.
pub const OF_OBJECT: &str = "repr-digest";

/// An incremental MD5, SHA or CRC computation.
#[derive(Clone)]
pub enum Hasher {
    Md5(md5::Md5),
    Sha(digest::Context),
    /// A CRC in progress, and the size of its result in bytes.
    Crc(crc_fast::Digest, usize),
}

impl Hasher {
    pub fn md5() -> Self {
        Self::Md5(md5::Md5::new())
    }

    pub fn sha(algorithm: &'static digest::Algorithm) -> Self {
        Self::Sha(digest::Context::new(algorithm))
    }

    /// Returns a hasher for an S3 checksum algorithm, or `None` if it is unknown. `name` is the
    /// part of the header name after `x-amz-checksum-`.
    pub fn named(name: &str) -> Option<Self> {
        if let Some((algorithm, size)) = crc_named(name) {
            return Some(Self::Crc(crc_fast::Digest::new(algorithm), size));
        }
        Some(match name {
            "md5" => Self::md5(),
            "sha1" => Self::sha(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            "sha256" => Self::sha(&digest::SHA256),
            "sha512" => Self::sha(&digest::SHA512),
            _ => return None,
        })
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Md5(state) => state.update(bytes),
            Self::Sha(state) => state.update(bytes),
            Self::Crc(state, _) => state.update(bytes),
        }
    }

    pub fn finish(self) -> Vec<u8> {
        match self {
            Self::Md5(state) => state.finalize().to_vec(),
            Self::Sha(state) => state.finish().as_ref().to_vec(),
            Self::Crc(state, size) => state.finalize().to_be_bytes()[8 - size..].to_vec(),
        }
    }
}

/// Returns the algorithm in an `x-amz-checksum-*` header name, such as `crc32`. Returns `None` for
/// other headers, and for those that carry no checksum (`algorithm`, `type` and `mode`).
pub fn algorithm_of(name: &HeaderName) -> Option<&str> {
    let rest = name.as_str().strip_prefix("x-amz-checksum-")?;
    (!matches!(rest, "algorithm" | "type" | "mode")).then_some(rest)
}

/// The algorithm name of Huawei OBS's CRC-64 checksum, whose value is written in decimal and not in
/// base64.
pub const CRC64_ECMA: &str = "crc64ecma";

/// Decodes the value of an `x-amz-checksum-*` header into the checksum's bytes.
pub fn parse_checksum(algorithm: &str, text: &[u8]) -> Option<Vec<u8>> {
    match algorithm {
        CRC64_ECMA => Some(
            str::from_utf8(text)
                .ok()?
                .parse::<u64>()
                .ok()?
                .to_be_bytes()
                .into(),
        ),
        _ => BASE64_STANDARD.decode(text).ok(),
    }
}

/// Formats a checksum as the value of an `x-amz-checksum-*` header.
pub fn show_checksum(algorithm: &str, value: &[u8]) -> String {
    match (algorithm, value.try_into()) {
        (CRC64_ECMA, Ok(bytes)) => u64::from_be_bytes(bytes).to_string(),
        _ => BASE64_STANDARD.encode(value),
    }
}

pub fn is_crc(name: &str) -> bool {
    crc_named(name).is_some()
}

/// Returns the CRC algorithm with this S3 name, and the size of its result in bytes.
fn crc_named(name: &str) -> Option<(CrcAlgorithm, usize)> {
    match name {
        "crc32" => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
        "crc32c" => Some((CrcAlgorithm::Crc32Iscsi, 4)),
        "crc64nvme" => Some((CrcAlgorithm::Crc64Nvme, 8)),
        CRC64_ECMA => Some((CrcAlgorithm::Crc64Xz, 8)),
        _ => None,
    }
}

/// Computes an object's CRC from the CRC and length of each of its parts. Returns `None` if `name`
/// is not a CRC algorithm.
pub fn combine_crcs(name: &str, parts: &[(&[u8], u64)]) -> Option<Vec<u8>> {
    let (algorithm, size) = crc_named(name)?;
    let mut whole = 0;
    for (crc, length) in parts {
        let crc = crc
            .iter()
            .take(size)
            .fold(0, |number, &byte| number << 8 | u64::from(byte));
        whole = crc_fast::checksum_combine(algorithm, whole, crc, *length);
    }
    Some(whole.to_be_bytes()[8 - size..].to_vec())
}

/// A checksum verification in progress: the expected value, and a hasher to feed with the body.
#[derive(Clone)]
pub struct ChecksumVerifier {
    pub hasher: Hasher,
    pub expected: Vec<u8>,
}

impl ChecksumVerifier {
    /// Creates a check of a whole object from `Content-Digest`, `Repr-Digest` (RFC 9530) or
    /// `Content-MD5`, in that order. Malformed headers are ignored.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let md5 = || Self::new(Hasher::md5(), fields::text(headers, "content-md5")?, 16);
        Self::of_content(headers)
            .or_else(|| Self::in_field(headers, OF_OBJECT))
            .or_else(md5)
    }

    /// Creates a check of one message's body from `Content-Digest`. `Content-MD5` is ignored,
    /// because in a range response some origins compute it over the range and others over the whole
    /// object.
    pub fn of_content(headers: &HeaderMap) -> Option<Self> {
        Self::in_field(headers, "content-digest")
    }

    fn in_field(headers: &HeaderMap, name: &str) -> Option<Self> {
        fields::list(headers, name).find_map(|member| {
            let (name, value) = std::str::from_utf8(member).ok()?.split_once("=:")?;
            let algorithm = match name {
                "sha-256" => &digest::SHA256,
                "sha-512" => &digest::SHA512,
                _ => return None,
            };
            Self::new(
                Hasher::sha(algorithm),
                value.split_once(':')?.0,
                algorithm.output_len(),
            )
        })
    }

    fn new(hasher: Hasher, base64: &str, size: usize) -> Option<Self> {
        let expected = BASE64_STANDARD.decode(base64).ok()?;
        (expected.len() == size).then_some(Self { hasher, expected })
    }

    pub fn matches(self) -> bool {
        self.hasher.finish() == self.expected
    }
}

/// Returns a 128-bit hash of a sequence of byte strings. It is truncated SHA-256, so it is stable
/// across runs and does not reveal its input.
pub fn fingerprint<T: AsRef<[u8]>>(parts: impl IntoIterator<Item = T>) -> [u8; 16] {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in parts {
        context.update(&(part.as_ref().len() as u64).to_le_bytes());
        context.update(part.as_ref());
    }
    let full = context.finish();
    std::array::from_fn(|index| full.as_ref()[index])
}

/// Returns a 64-bit [`fingerprint`]. It is meant for text from the operator, where deliberate
/// collisions are not a concern.
pub fn short_fingerprint<T: AsRef<[u8]>>(parts: impl IntoIterator<Item = T>) -> u64 {
    u128::from_le_bytes(fingerprint(parts)) as u64
}

/// Returns 64 unpredictable bits, for tokens and multipart boundaries.
pub fn random() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(0u8)
}

/// Compares two secrets in constant time, so that timing does not reveal where they differ.
pub fn same_secret(a: &[u8], b: &[u8]) -> bool {
    subtle::ConstantTimeEq::ct_eq(a, b).into()
}

pub fn hex(bytes: &[u8]) -> String {
    let digit = |value: u8| char::from(b"0123456789abcdef"[usize::from(value)]);
    let mut text = String::with_capacity(2 * bytes.len());
    for byte in bytes {
        text.push(digit(byte >> 4));
        text.push(digit(byte & 15));
    }
    text
}

pub fn unhex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let mut bytes = Vec::with_capacity(text.len() / 2);
    for pair in text.as_bytes().chunks(2) {
        bytes.push((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8);
    }
    Some(bytes)
}

pub fn sha256_hex(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes).as_ref())
}
