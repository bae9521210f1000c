//! Authenticates to an OCI registry, with a token from its token service or with a password.
//!
//! A request first goes out with the cached token for its repository, if there is one. On a 401,
//! the challenge names the token service, a token is fetched, and the request is repeated once.
//! Tokens are cached for each origin and repository, and are dropped shortly before they expire. A
//! lock ensures that concurrent requests share one token fetch, and also its failure. The password
//! is never sent over plain HTTP on behalf of a registry that uses HTTPS.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::uri::Scheme;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::http_util::{Body, digest, fields, key};
use crate::origin::OriginUrl;
use crate::origin::{Endpoint, Endpoints, Fault, FaultKind, OriginRequest, OriginResponse, Sender};
use crate::registry::RegistryEntry;
use crate::registry::error::describes_rate_limit;

const DEFAULT_LIFETIME: u64 = 60;
const MAX_LIFETIME: u64 = 86_400;
const MAX_REDIRECTS: usize = 10;
const MAX_TOKEN_RESPONSE: usize = 64 << 10;

/// The kind of authentication that a registry demands in its `WWW-Authenticate` header.
#[derive(Debug, PartialEq)]
pub enum Challenge {
    Basic,
    /// A token is needed from this URL, whose query already has the service and the scope.
    Bearer(Uri),
}

/// Sends requests to an OCI registry, and obtains and caches the tokens that they need.
pub struct TokenSender {
    entry: Arc<RegistryEntry>,
    endpoints: Arc<Endpoints>,
    /// The cached tokens, keyed by a hash of the origin's URL and the password, and by the
    /// repository. Each value stays locked while its token is being fetched.
    slots: moka::sync::Cache<(u64, String), Arc<Mutex<Option<Grant>>>>,
}

struct Grant {
    result: Result<HeaderValue, TokenError>,
    obtained: Instant,
    lifetime: Duration,
}

#[derive(Clone)]
enum TokenError {
    Fault(Fault),
    Refused(StatusCode),
    /// The token service answered 429 with these headers, which say when to try again.
    Throttled(HeaderMap),
}

#[derive(Deserialize)]
struct TokenResponse {
    token: Option<String>,
    access_token: Option<String>,
    #[serde(default)]
    expires_in: serde_json::Value,
}

impl Challenge {
    /// Parses the challenge in a registry's 401 response. If both a token and a password are
    /// offered, the token is preferred.
    pub fn of(headers: &HeaderMap, repository: &str) -> Option<Self> {
        let lines = headers
            .get_all(header::WWW_AUTHENTICATE)
            .iter()
            .filter_map(|line| line.to_str().ok());
        let offered: Vec<_> = lines
            .flat_map(|line| http_auth::ChallengeParser::new(line).map_while(Result::ok))
            .collect();
        let find = |scheme| {
            offered
                .iter()
                .find(|challenge| challenge.scheme.eq_ignore_ascii_case(scheme))
        };
        let Some(bearer) = find("Bearer") else {
            return find("Basic").map(|_| Self::Basic);
        };
        let parameter = |wanted| {
            let found = bearer
                .params
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(wanted));
            found.map(|(_, value)| value.to_unescaped())
        };
        let mut realm = parameter("realm")?;
        // Some registries state a placeholder, so a scope for another repository is ignored.
        let own = format!("repository:{repository}:pull");
        let is_for_another = |scope: &String| {
            scope.starts_with("repository:") && !scope.contains(&format!("{repository}:"))
        };
        let scope = parameter("scope")
            .filter(|it| !is_for_another(it))
            .unwrap_or(own);
        for (name, value) in [("service", parameter("service")), ("scope", Some(scope))] {
            if let Some(value) = value {
                realm.push(if realm.contains('?') { '&' } else { '?' });
                realm += &format!("{name}={}", key::encode_component(value.as_bytes()));
            }
        }
        let realm: Uri = realm.parse().ok()?;
        OriginUrl::site_of(&realm).map(|_| Self::Bearer(realm))
    }
}

impl TokenSender {
    pub fn new(entry: &Arc<RegistryEntry>, endpoints: &Arc<Endpoints>) -> Self {
        Self {
            entry: entry.clone(),
            endpoints: endpoints.clone(),
            slots: moka::sync::Cache::new(1000),
        }
    }

    async fn send_authorized(
        &self,
        endpoint: &Endpoint,
        request: &OriginRequest,
    ) -> Result<OriginResponse, Fault> {
        let path = request.target.split('?').next().unwrap_or_default();
        let repository = path
            .trim_start_matches("/v2/")
            .rsplitn(3, '/')
            .last()
            .unwrap_or_default();
        // A token or a password that was remembered must not outlive the secret that it came from.
        let password = self.entry.basic_authorization();
        let password = password.as_ref().map_or(&[][..], HeaderValue::as_bytes);
        let login = digest::short_fingerprint([&endpoint.url.fingerprint.to_le_bytes(), password]);
        let slot = self
            .slots
            .get_with((login, repository.into()), Arc::default);
        let send = async |authorization: Option<HeaderValue>| {
            let mut request = request.clone();
            request
                .headers
                .extend(authorization.map(|value| (header::AUTHORIZATION, value)));
            send_within(endpoint, request).await
        };
        let (known, asked) = {
            let grant = slot.lock().await;
            let valid = grant
                .as_ref()
                .filter(|grant| grant.obtained.elapsed() < grant.lifetime);
            (
                valid.and_then(|grant| grant.result.clone().ok()),
                Instant::now(),
            )
        };
        let response = send(known).await?;
        let challenge = Challenge::of(&response.headers, repository)
            .filter(|_| response.status == StatusCode::UNAUTHORIZED);
        let Some(challenge) =
            challenge.filter(|_| !request.headers.contains_key(header::AUTHORIZATION))
        else {
            return Ok(response);
        };
        drop(response);
        let result = {
            let mut slot = slot.lock().await;
            // A token, or a failure, that arrived in the meantime is shared by all requests that
            // were waiting.
            let grant = match slot.take().filter(|grant| grant.obtained > asked) {
                Some(grant) => grant,
                None => self.obtain(endpoint, request, &challenge).await,
            };
            slot.insert(grant).result.clone()
        };
        match result {
            Ok(authorization) => {
                let mut response = send(Some(authorization)).await?;
                // A 401 despite a fresh token means that this account may not read the repository.
                if response.status == StatusCode::UNAUTHORIZED && challenge != Challenge::Basic {
                    response.status = StatusCode::FORBIDDEN;
                }
                Ok(response)
            }
            Err(TokenError::Fault(fault)) => Err(fault),
            Err(TokenError::Throttled(headers)) => Ok(OriginResponse::without_body(
                StatusCode::TOO_MANY_REQUESTS,
                headers,
            )),
            Err(TokenError::Refused(status)) => {
                Ok(OriginResponse::without_body(status, HeaderMap::new()))
            }
        }
    }

    async fn obtain(
        &self,
        endpoint: &Endpoint,
        request: &OriginRequest,
        challenge: &Challenge,
    ) -> Grant {
        let password = self.entry.basic_authorization();
        let granted = match challenge {
            Challenge::Basic => password
                .map(|it| (it, MAX_LIFETIME))
                .ok_or(TokenError::Refused(StatusCode::UNAUTHORIZED)),
            Challenge::Bearer(realm) => self.fetch_token(endpoint, request, realm, password).await,
        };
        let seconds = granted.as_ref().map_or(0, |(_, seconds)| *seconds);
        Grant {
            result: granted.map(|(authorization, _)| authorization),
            obtained: Instant::now(),
            // The token must still be valid when the request arrives.
            lifetime: Duration::from_secs(seconds) * 9 / 10,
        }
    }

    /// Fetches a token from the service at `realm`. Returns the `Authorization` value and its
    /// lifetime in seconds.
    async fn fetch_token(
        &self,
        endpoint: &Endpoint,
        request: &OriginRequest,
        realm: &Uri,
        password: Option<HeaderValue>,
    ) -> Result<(HeaderValue, u64), TokenError> {
        let fail = |what: &dyn std::fmt::Display| {
            TokenError::Fault(Fault::new(
                FaultKind::Redirect,
                format!("its token service: {what}"),
            ))
        };
        let site = OriginUrl::site_of(realm).ok_or_else(|| fail(&"it has no URL"))?;
        if password.is_some()
            && site.scheme != Scheme::HTTPS
            && endpoint.url.scheme == Scheme::HTTPS
        {
            return Err(fail(&"it would get the password without TLS"));
        }
        let mut headers = fields::end_to_end(&request.headers, |name| {
            name == header::USER_AGENT || name == header::VIA
        });
        headers.extend(password.map(|value| (header::AUTHORIZATION, value)));
        let is_anonymous = !headers.contains_key(header::AUTHORIZATION);
        let mut request = OriginRequest::new(
            Method::GET,
            realm.path_and_query().map_or("/", |it| it.as_str()).into(),
            headers,
        );
        let mut hops = 0..MAX_REDIRECTS;
        let response = loop {
            let sent = self
                .endpoints
                .send_referred(&self.entry.upstream, endpoint, &site, &request)
                .await;
            let response = sent.map_err(|fault| fail(&fault))?;
            match response
                .redirect_below(&site, &request.target)
                .zip(hops.next())
            {
                Some((target, _)) => request.target = target,
                None => break response,
            }
        };
        match response.status.as_u16() {
            200 => {}
            // Public images need no login, so this image is private or does not exist.
            401 if is_anonymous => return Err(TokenError::Refused(StatusCode::FORBIDDEN)),
            401 | 403 => return Err(TokenError::Refused(response.status)),
            429 => {
                return Err(TokenError::Throttled(fields::end_to_end(
                    &response.headers,
                    describes_rate_limit,
                )));
            }
            _ => return Err(fail(&format_args!("it answers {}", response.status))),
        }
        let bytes = response
            .body
            .into_body()
            .collect(MAX_TOKEN_RESPONSE)
            .await
            .map_err(|error| fail(&error))?;
        let answer: Option<TokenResponse> =
            bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let granted = answer.and_then(|answer| {
            let token = answer
                .token
                .filter(|token| !token.is_empty())
                .or(answer.access_token)?;
            let seconds = answer
                .expires_in
                .as_u64()
                .unwrap_or(DEFAULT_LIFETIME)
                .min(MAX_LIFETIME);
            Some((
                HeaderValue::try_from(format!("Bearer {token}")).ok()?,
                seconds,
            ))
        });
        granted.ok_or_else(|| fail(&"its answer has no token"))
    }
}

/// Sends `request`, and follows the redirects that stay within the registry's URL, because those
/// need the token too.
async fn send_within(
    endpoint: &Endpoint,
    mut request: OriginRequest,
) -> Result<OriginResponse, Fault> {
    for _ in 0..MAX_REDIRECTS {
        let response = endpoint.send(&request, &mut Body::Empty).await?;
        match response.redirect_below(&endpoint.url, &request.target) {
            Some(target) => request.target = target,
            None => return Ok(response),
        }
    }
    Err(Fault::new(FaultKind::Redirect, "it keeps redirecting"))
}

impl Sender for TokenSender {
    fn account(&self) -> Option<String> {
        Some(self.entry.secrets().first()?.expose().to_string())
    }

    fn send<'a>(
        &'a self,
        endpoint: &'a Endpoint,
        request: &'a OriginRequest,
    ) -> BoxFuture<'a, Result<OriginResponse, Fault>> {
        Box::pin(self.send_authorized(endpoint, request))
    }
}
