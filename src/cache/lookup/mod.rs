//! Which entries can answer a request, and finding them.

mod variants;

use http::HeaderMap;

use crate::cache::{Cache, CacheRequest};
use crate::freshness::Lifetime;
use crate::protocol::key::Key;
use crate::protocol::{digest, fields};
use crate::rules::{self, Rule};
use crate::store::{Damaged, Entry, EntryId, Held, Kind};

/// The ids under which a request's answer may be, variants aside.
#[derive(Clone)]
pub struct CacheKey {
    /// The key alone: where an upload is.
    bare: EntryId,
    /// If anything else tells this request apart: its spelling, query, host or key headers.
    selected: Option<Box<EntryId>>,
    /// If it carries credentials to the origin.
    private: Option<Box<EntryId>>,
}

/// What the store has for a request.
pub struct Found {
    pub held: Option<Held>,
    /// If the key has variants, what selects this request's.
    pub variant: Option<[u8; 16]>,
}

impl CacheKey {
    pub fn of(read: &CacheRequest) -> Self {
        let bare = EntryId::new(read.bucket, read.key.bytes());
        let rule = read.upstream.map(|upstream| &*upstream.rule);
        let client = read.caller.headers;
        let by_key_alone = rule.is_none_or(|rule| !rule.keys_on_headers && !rule.is_proxy());
        if by_key_alone && read.query.is_none() && read.key.escaped_reserved().next().is_none() {
            return Self {
                bare,
                selected: None,
                private: None,
            };
        }
        let header = |name: &http::HeaderName| {
            let values = client
                .get_all(name)
                .iter()
                .map(|value| [value.as_bytes(), b"\n"].concat());
            [
                name.as_str().as_bytes(),
                b":",
                &values.collect::<Vec<_>>().concat(),
            ]
            .concat()
        };
        // A store knows its keys decoded, so there the spelling makes no difference.
        let spelled = read
            .key
            .escaped_reserved()
            .filter(|_| rule.is_none_or(|rule| rule.private.is_none() && rule.has_origins()));
        let mut parts: Vec<Vec<u8>> = spelled.map(|at| format!("%{at}").into()).collect();
        let query = match rule {
            Some(rule) if rule.cache.ignore_query => None,
            Some(rule) => rule.forwarded_query(read.query),
            // The rule that fetched it is gone, and may have passed the query.
            None => read.query.and_then(rules::without_signature),
        };
        parts.extend(query.map(|query| format!("?{query}").into()));
        if rule.is_some_and(Rule::is_proxy) {
            parts.push(
                format!(
                    "@{}{}",
                    if read.caller.tls { "https:" } else { "" },
                    read.caller.host.to_ascii_lowercase()
                )
                .into(),
            );
        }
        parts.extend(
            rule.iter()
                .flat_map(|rule| &rule.cache.key_headers)
                .filter(|name| client.contains_key(*name))
                .map(header),
        );
        let select = |parts: &[Vec<u8>]| Box::new(bare.select(&digest::fingerprint(parts)));
        let selected = (!parts.is_empty()).then(|| select(&parts));
        let credentials = rule
            .filter(|rule| rule.keys_on_headers && !rule.is_proxy())
            .map(|rule| rule.headers.credentials(client))
            .filter(|names| !names.is_empty());
        let private = credentials.map(|names| {
            parts.push(b"private".into());
            parts.extend(names.into_iter().map(header));
            select(&parts)
        });
        Self {
            bare,
            selected,
            private,
        }
    }

    /// The key's own id, if that is not where this request's answers go.
    pub fn upload(&self) -> Option<&EntryId> {
        (self.selected.is_some() || self.private.is_some()).then_some(&self.bare)
    }

    /// Where an answer goes that is for anyone.
    pub fn shared(&self) -> &EntryId {
        self.selected.as_deref().unwrap_or(&self.bare)
    }

    /// Where an answer goes that is for this request's credentials.
    pub fn own(&self) -> &EntryId {
        self.private.as_deref().unwrap_or(self.shared())
    }

    /// Requests with the same flight id can share a fetch.
    pub fn fetch(&self, found: &Found) -> EntryId {
        found
            .variant
            .map_or_else(|| self.own().clone(), |variant| self.own().select(&variant))
    }
}

impl Cache {
    /// `sent` gives the headers as the origin would get them; it is called only if the key has variants.
    pub(in crate::cache) async fn find(
        &self,
        cache_key: &CacheKey,
        sent: impl Fn() -> HeaderMap,
    ) -> Result<Found, Damaged> {
        let mut found = Found {
            held: None,
            variant: None,
        };
        if let Some(bare) = cache_key.upload() {
            found.held = self
                .store
                .get(bare)
                .await?
                .filter(|held| held.entry.is_upload());
        }
        let private = cache_key.private.as_deref();
        for id in private.into_iter().chain([cache_key.shared()]) {
            if found.held.is_some() {
                break;
            }
            let mut held = self.store.get(id).await?;
            if let Some(list) = held.take_if(|held| held.entry.meta.kind == Kind::Variants) {
                let selector = variants::selector(&list.entry, &sent());
                found.variant.get_or_insert(selector);
                // Without its list, a variant that survives eviction cannot be found.
                self.store.touch(&list.entry, crate::clock::now());
                held = Box::pin(self.store.get(&variants::id(&list.entry, &selector))).await?;
            }
            let for_us =
                |held: &Held| private.is_none_or(|own| own == id) || held.entry.meta.public;
            found.held = held.filter(for_us);
        }
        Ok(found)
    }

    /// What a rule that no longer exists left under the key, whichever way it was keyed.
    pub(in crate::cache) async fn find_orphan(
        &self,
        read: &CacheRequest<'_>,
    ) -> Result<Option<Held>, Damaged> {
        let plain = Key::plain(read.key.bytes());
        let respelled = (read.key.escaped_reserved().next().is_some()).then_some(CacheRequest {
            key: &plain,
            query: None,
            ..*read
        });
        for read in [
            Some(*read),
            read.query.map(|_| CacheRequest {
                query: None,
                ..*read
            }),
            respelled,
        ]
        .into_iter()
        .flatten()
        {
            let cache_key = CacheKey::of(&read);
            for sent in [
                fields::end_to_end(read.caller.headers, |_| true),
                HeaderMap::new(),
            ] {
                let found = self.find(&cache_key, || sent.clone()).await?;
                let usable = |held: &Held| serves_without_rule(&held.entry, crate::clock::now());
                match found.held.filter(usable) {
                    Some(held) => return Ok(Some(held)),
                    None if found.variant.is_none() => break,
                    None => {}
                }
            }
        }
        Ok(None)
    }
}

/// A deleted rule's copies do for as long as they are held; a replica of another node's copy expires.
pub fn serves_without_rule(entry: &Entry, now: crate::protocol::Millis) -> bool {
    entry.is_object()
        && (entry.is_upload()
            || entry.meta.provenance.rule != 0
            || now < entry.meta.lifetime.fresh_until)
}

/// An entry's terms under today's `rule`, or `None` if the key now leads elsewhere than it came from.
pub fn lifetime(entry: &Entry, rule: &Rule, key: &[u8]) -> Option<Lifetime> {
    let (meta, provenance) = (&entry.meta, &entry.meta.provenance);
    if provenance.rule == rule.fingerprint || provenance.rule == 0 || !rule.has_origins() {
        return Some(meta.lifetime);
    }
    let same_source = provenance.origin_key == rule.rewrite.fingerprint(key)
        && rule
            .origins()
            .any(|origin| provenance.origins.contains(&origin.fingerprint));
    let lifetime = rule
        .cache
        .lifetime(key, meta.status, &meta.headers, meta.timing)
        .filter(|_| same_source)?;
    // A soft purge holds under any rule.
    Some(if meta.lifetime.fresh_until == 0 {
        lifetime.expired()
    } else {
        lifetime
    })
}
