//! Signing a request as an agency.

use std::sync::Arc;

use http::header;

use crate::clock;
use crate::config::Agency;
use crate::document::Secret;
use crate::origin::{OriginRequest, Signer};
use crate::protocol::query::Query;
use crate::protocol::{fields, metadata};
use crate::rules::OriginUrl;
use crate::signature::{Credentials, Dialect, Message, v2, v4};

pub struct AgencySigner {
    pub agency: Arc<Agency>,
    pub bucket: String,
}

impl Signer for AgencySigner {
    /// `url` is the bucket's.
    fn sign(&self, url: &OriginUrl, request: &OriginRequest) -> OriginRequest {
        let agency = &self.agency;
        let mut signed = request.clone();
        if agency.obs_signature {
            metadata::rename(
                &mut signed.headers,
                Dialect::Amz.prefix(),
                Dialect::Obs.prefix(),
            );
        }
        let id = agency.key_id.expose();
        let secret = agency.secret.expose();
        let token = agency.session_token.as_ref().map(Secret::expose);
        let credentials = Credentials {
            id: &id,
            secret: &secret,
            session_token: token.as_deref().map(String::as_str),
        };
        let (key, query) = request
            .target
            .split_once('?')
            .map_or((&*request.target, None), |(key, query)| (key, Some(query)));
        let host = fields::text(&request.headers, header::HOST).unwrap_or(url.authority.as_str());
        let path = format!("{}{key}", url.base);
        let query = Query::parse(query);
        let message = Message {
            method: &request.method,
            host,
            path: &path,
            query: &query,
            headers: &signed.headers,
        };
        let added = if agency.obs_signature {
            v2::sign(
                &message,
                &format!("/{}{key}", self.bucket),
                &credentials,
                clock::now(),
            )
        } else {
            v4::sign(&message, &agency.region, &credentials, clock::now())
        };
        signed.headers.extend(added);
        signed
    }
}
