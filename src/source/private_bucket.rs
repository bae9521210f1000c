//! A private bucket at an S3 or OBS store: a mirror whose requests are signed.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::defaults::{self, Spelling};
use super::{ClientRequest, Lookup, Miss, Source, Unfetchable};
use crate::config::Agency;
use crate::freshness::Lifetime;
use crate::origin::{Endpoints, Signer, Upstream};
use crate::protocol::key;
use crate::rules::Rule;
use crate::s3::{AgencySigner, is_reserved};
use crate::store::Meta;

pub struct PrivateBucket(Arc<Upstream>);

impl PrivateBucket {
    pub fn new(
        rule: Arc<Rule>,
        endpoints: &Arc<Endpoints>,
        agencies: &BTreeMap<String, Arc<Agency>>,
    ) -> Self {
        let signer = rule.private.as_ref().and_then(|private| {
            let signer = AgencySigner {
                agency: agencies.get(&private.agency)?.clone(),
                bucket: private.bucket.clone(),
            };
            Some(Box::new(signer) as Box<dyn Signer>)
        });
        Self(Upstream::new(endpoints, rule, signer))
    }

    fn is_reserved(&self, key: &[u8]) -> bool {
        is_reserved(&self.0.rule.rewrite.key(key))
    }
}

impl Source for PrivateBucket {
    fn upstream(&self) -> &Arc<Upstream> {
        &self.0
    }

    /// A store knows its keys decoded.
    fn lookup(&self, request: &ClientRequest) -> Lookup {
        defaults::lookup(&self.0.rule, request, Spelling::Ignored)
    }

    fn lifetime_of_held(&self, key: &[u8], meta: &Meta) -> Option<Lifetime> {
        // Release 3ca1285 kept both.
        if meta.legacy && (meta.status.is_redirection() || self.is_reserved(key)) {
            return None;
        }
        defaults::lifetime_of_held(&self.0.rule, key, meta)
    }

    fn miss(&self, request: &ClientRequest) -> Result<Miss, Unfetchable> {
        let headers = self.origin_headers(&request.caller);
        let miss = defaults::miss(
            &self.0.rule,
            request,
            self.lookup(request).cache_key,
            headers,
        )?;
        // To a store, an empty key would be the bucket, and the answer its listing.
        if key::is_root(&miss.request.target) || self.is_reserved(&miss.key) {
            return Err(Unfetchable::NoSuchKey);
        }
        Ok(miss)
    }
}
