//! The runtime state of one registry entry: its upstream, its metrics, and its warnings in the log.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use http::{StatusCode, header};

use super::known_urls::KnownUrls;
use super::objects::RegistryObjects;
use super::resource::{Credentials, Resource};
use super::{RegistryEntry, RegistryError};
use crate::cache::StoreObserver;
use crate::http_util::fields;
use crate::origin::{Endpoints, OriginResponse, Sender, Upstream};
use crate::source::{Backing, CacheKey, Source};
use crate::telemetry::{Meter, Throttle};

/// One mirrored registry at run time. It is built from a [`RegistryEntry`] whenever the config is
/// loaded.
pub struct Registry {
    pub entry: Arc<RegistryEntry>,
    pub meter: &'static Meter,
    /// The cache source through which the S3 API reads this registry's cached files.
    pub objects: Arc<dyn Source>,
    pub upstream: Arc<Upstream>,
    pub(super) bucket: String,
    pub(super) observer: Option<Arc<dyn StoreObserver>>,
    pub(super) backing: Option<Arc<Backing>>,
    pub(super) known_urls: KnownUrls,
    /// The time, in Unix milliseconds, at which a repository's root index last changed. Packages
    /// that were cached earlier are revalidated, because the new index may list other checksums.
    pub(super) republished: AtomicU64,
    has_answered: AtomicBool,
    warnings: Throttle,
}

/// The parts of a bucket that its registries use.
pub struct BucketContext<'a> {
    pub bucket: &'a str,
    pub endpoints: &'a Arc<Endpoints>,
    pub backing: Option<&'a Arc<Backing>>,
    pub observer: Option<&'a Arc<dyn StoreObserver>>,
}

impl Registry {
    pub fn new(
        entry: &Arc<RegistryEntry>,
        sender: Option<Box<dyn Sender>>,
        context: &BucketContext,
    ) -> Arc<Self> {
        let BucketContext {
            bucket,
            endpoints,
            backing,
            observer,
        } = *context;
        let upstream = Upstream::new(endpoints, entry.upstream.clone(), sender);
        Arc::new(Self {
            entry: entry.clone(),
            meter: Meter::of(bucket, &entry.name),
            objects: RegistryObjects::source(&upstream, entry.access(), backing),
            upstream,
            bucket: bucket.into(),
            observer: observer.cloned(),
            backing: backing.cloned(),
            known_urls: KnownUrls::default(),
            republished: AtomicU64::new(0),
            has_answered: AtomicBool::new(false),
            warnings: Throttle::new(),
        })
    }

    /// Returns the cache key of the file at `key` as all clients of this registry share it, as
    /// opposed to a copy that is private to one token.
    pub fn shared_cache_key(&self, key: &[u8]) -> CacheKey {
        CacheKey::of_registry(&self.bucket, key, None)
    }

    pub(super) fn note_success(&self) {
        self.has_answered.store(true, Relaxed);
    }

    /// Records a 404 from the upstream, and logs a warning if it is the upstream's first response,
    /// since that often means that the registry's configured URL is wrong.
    pub(super) fn note_missing(&self, target: &str) {
        if !self.has_answered.swap(true, Relaxed) {
            let name = &self.entry.name;
            let path = target.split('?').next().unwrap_or_default();
            let url = format!("{}{path}", self.upstream.masters[0].url);
            tracing::warn!(
                "registry {name}: its first response is a 404, for {url:?}; if that should exist, check the url"
            );
        }
    }

    pub(super) fn error_of(&self, response: &OriginResponse, resource: &Resource) -> RegistryError {
        // S3 answers 403 for a missing key when the caller may not list the bucket.
        let is_public_bucket = self.entry.login.is_none()
            && fields::text(&response.headers, header::SERVER) == Some("AmazonS3");
        let error =
            RegistryError::from_response(self.entry.protocol, response.status, &response.headers);
        match response.status.as_u16() {
            ..=399 => RegistryError::bad_gateway(error.message),
            401 | 403 if resource.caches_denials => error,
            401 if matches!(resource.credentials, Credentials::Anonymous) => RegistryError::new(
                StatusCode::FORBIDDEN,
                "The registry wants a login for this, and the mirror does not log in for it.",
            ),
            401 => self.unauthorized(&resource.key),
            403 if is_public_bucket => RegistryError::not_found("The registry has no such file."),
            403 => {
                if self.entry.login.is_some() {
                    let key = &resource.key;
                    self.warn_throttled(format_args!(
                        "it answers 403 for {key:?}; if that should be readable, check the entry's credentials"
                    ));
                }
                RegistryError {
                    message: "The registry denies the mirror access to this, or has no such thing."
                        .into(),
                    ..error
                }
            }
            400.. => error,
        }
    }

    /// Logs an upstream's 401 and converts it into another error. Passing the 401 on would make the
    /// client prompt for credentials, when it is the mirror's that are missing or wrong.
    ///
    /// Without credentials the error is a 403, because some public repositories answer 401 for what
    /// they lack, and a 5xx stops Gradle from trying its next repository.
    fn unauthorized(&self, key: &str) -> RegistryError {
        let (logged, status, message) = match self.entry.login {
            Some(_) => (
                "check its username and password, or its token",
                StatusCode::BAD_GATEWAY,
                "The registry refuses the mirror's credentials.",
            ),
            None => (
                "if that should exist, give it a username and password, or a token",
                StatusCode::FORBIDDEN,
                "The registry has no such thing, or wants credentials that the mirror does not have.",
            ),
        };
        self.warn_throttled(format_args!("it answers 401 for {key:?}; {logged}"));
        RegistryError::new(status, message)
    }

    /// Logs and returns the 403 for a download link that was denied because it leads outside the
    /// registry's configured URL, and so was requested without credentials.
    pub(super) fn link_leaves_entry(&self, key: &str) -> RegistryError {
        self.warn_throttled(format_args!("the link for {key:?} leads out of the entry's url, so it was fetched without credentials, and denied"));
        RegistryError::new(
            StatusCode::FORBIDDEN,
            "The file's link leads out of the registry, and the mirror does not send its credentials there.",
        )
    }

    pub(super) fn out_of_space(&self, key: &str, error: &io::Error) -> RegistryError {
        self.warn_throttled(format_args!(
            "its index {key:?} cannot be stored: {error}; if it is large, raise diskSize"
        ));
        RegistryError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "The mirror has no space for this index. Its diskSize may be too small.",
        )
    }

    pub(super) fn unreadable(&self, key: &str, error: &io::Error) -> RegistryError {
        let why: String = error.to_string().escape_debug().take(200).collect();
        self.warn_throttled(format_args!(
            "its {key:?} cannot be read: {why}; if none can, check the url"
        ));
        RegistryError::bad_gateway(format!("The registry's answer cannot be read: {why}."))
    }

    fn warn_throttled(&self, what: impl std::fmt::Display) {
        if self.warnings.allows() {
            tracing::warn!("registry {}: {what}", self.entry.name);
        }
    }
}
