//! Opens connections to origins: DNS lookup, address checks, forward proxies, TCP and TLS.

use std::future::{Ready, ready};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, LazyLock, OnceLock};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::stream::{FuturesUnordered, StreamExt};
use http::uri::Scheme;
use http::{HeaderValue, Uri};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tower_service::Service;

use super::socket::Socket;
use super::trust::tls_config;
use super::{ConnectionSettings, OriginUrl, address};
use super::{Fault, FaultKind};

/// How long to wait for a TCP connection attempt before also trying the host's next address.
const STAGGER: Duration = Duration::from_millis(250);
/// How long a DNS result is reused, so that a burst of new connections needs only one lookup.
const LOOKUP_LIFETIME: Duration = Duration::from_secs(1);

type Tcp = TokioIo<Socket>;

/// The range of IP addresses that a dialer is allowed to connect to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum AllowedAddresses {
    Anywhere,
    /// Only public addresses are allowed. Used when following a redirect from a public address.
    PublicOnly,
}

/// Opens TCP and TLS connections to one site (scheme, host and port), directly or through a forward
/// proxy.
pub struct Dialer {
    pub site: OriginUrl,
    pub settings: ConnectionSettings,
    reach: AllowedAddresses,
    tls: OnceLock<Result<Arc<ClientConfig>, rustls::Error>>,
    /// The latest DNS result and its time. The lock is kept during a lookup, so that a stalled
    /// resolver blocks one thread and not the whole blocking pool.
    addresses: tokio::sync::Mutex<Option<(Instant, Vec<SocketAddr>)>>,
}

/// A newly opened TCP or TLS stream, before the HTTP handshake.
pub struct Dialed {
    pub stream: MaybeHttpsStream<Tcp>,
    pub route: ConnectionRoute,
}

/// How a connection reaches its origin: whether the origin is public, and through which proxy.
#[derive(Clone)]
pub struct ConnectionRoute {
    /// Whether the origin is known or assumed to be on the public Internet.
    pub public: bool,
    /// The forward proxy that receives this connection's requests, with absolute URIs. `None` for a
    /// direct connection or a `CONNECT` tunnel.
    pub forward_proxy: Option<ForwardProxy>,
}

/// An HTTP proxy that plain-HTTP requests to an origin are sent through, with any credentials that
/// it needs.
#[derive(Clone)]
pub struct ForwardProxy {
    pub authorization: Option<HeaderValue>,
}

impl Dialer {
    pub fn new(site: OriginUrl, settings: ConnectionSettings, reach: AllowedAddresses) -> Self {
        Self {
            site,
            settings,
            reach,
            tls: OnceLock::new(),
            addresses: Default::default(),
        }
    }

    pub async fn dial(&self) -> Result<Dialed, Fault> {
        let uri = Uri::builder()
            .scheme(self.site.scheme.clone())
            .authority(host_and_port(&self.site))
            .path_and_query("/")
            .build();
        let uri = uri.map_err(|error| Fault::unreachable("reading the URL", &error))?;
        let (tcp, route) = match self.forward_proxy(&uri) {
            Some(proxy) => self.through(&proxy, &uri).await?,
            None => self.directly().await?,
        };
        if self.site.scheme == Scheme::HTTP {
            return Ok(Dialed {
                stream: MaybeHttpsStream::Http(tcp),
                route,
            });
        }
        let tls = self
            .tls
            .get_or_init(|| tls_config(&self.settings.authorities))
            .clone();
        let tls = tls.map_err(|error| Fault::unreachable("TLS", &error))?;
        let tcp = TokioIo::new(tcp.into_inner().buffered());
        let stream = HttpsConnector::from((Connected(Some(tcp)), tls))
            .call(uri)
            .await;
        Ok(Dialed {
            stream: stream.map_err(|error| Fault::unreachable("TLS", &*error))?,
            route,
        })
    }

    /// Returns whether the site resolves to any public address. A failed lookup counts as public.
    pub async fn is_public(&self) -> bool {
        let addresses = self.resolve(host_and_port(&self.site)).await;
        addresses.map_or(true, |all| all.iter().any(|to| address::is_public(to.ip())))
    }

    fn forward_proxy(&self, uri: &Uri) -> Option<Intercept> {
        static PROXIES: LazyLock<Matcher> = LazyLock::new(Matcher::from_env);
        let host = self.site.host();
        let is_on_this_link = is_localhost(host) || host.parse().is_ok_and(is_link_address);
        if is_on_this_link || self.settings.connect_to.is_some() {
            None
        } else {
            PROXIES.intercept(uri)
        }
    }

    async fn directly(&self) -> Result<(Tcp, ConnectionRoute), Fault> {
        let name = match &self.settings.connect_to {
            Some(endpoint) => endpoint.clone(),
            None => host_and_port(&self.site),
        };
        let addresses = self.resolve(name).await?;
        self.check(&addresses)?;
        let (tcp, peer) = connect(&addresses).await?;
        // With `connect_to`, a private peer address does not show that the origin behind it is
        // private.
        let public = address::is_public(peer.ip()) || self.settings.connect_to.is_some();
        let route = ConnectionRoute {
            public,
            forward_proxy: None,
        };
        Ok((tcp, route))
    }

    async fn through(&self, proxy: &Intercept, uri: &Uri) -> Result<(Tcp, ConnectionRoute), Fault> {
        let Some(proxy_url) =
            OriginUrl::site_of(proxy.uri()).filter(|url| url.scheme == Scheme::HTTP)
        else {
            let detail = "HTTP_PROXY and HTTPS_PROXY must be http:// URLs";
            return Err(Fault::new(FaultKind::Unreachable, detail));
        };
        if self.reach == AllowedAddresses::PublicOnly {
            // The proxy resolves the name itself. If the local lookup fails, only the proxy's own
            // access rules protect private addresses.
            let addresses = lookup(&host_and_port(&self.site)).await;
            self.check(&addresses.unwrap_or_default())?;
        }
        let addresses = self.resolve(host_and_port(&proxy_url)).await?;
        let (tcp, _) = connect(&addresses).await?;
        let public = self.site.host().parse().map_or(true, address::is_public);
        let authorization = proxy.basic_auth().cloned();
        if self.site.scheme == Scheme::HTTP {
            let forward_proxy = Some(ForwardProxy { authorization });
            let route = ConnectionRoute {
                public,
                forward_proxy,
            };
            return Ok((tcp, route));
        }
        let mut tunnel = Tunnel::new(proxy.uri().clone(), Connected(Some(tcp)));
        if let Some(authorization) = authorization {
            tunnel = tunnel.with_auth(authorization);
        }
        let tcp = tunnel.call(uri.clone()).await;
        let tcp = tcp.map_err(|error| Fault::unreachable("the forward proxy", &error))?;
        let route = ConnectionRoute {
            public,
            forward_proxy: None,
        };
        Ok((tcp, route))
    }

    fn check(&self, addresses: &[SocketAddr]) -> Result<(), Fault> {
        if addresses
            .iter()
            .all(|to| address::may_redirect(self.reach == AllowedAddresses::PublicOnly, to.ip()))
        {
            return Ok(());
        }
        let detail = "it is a private address, and the redirect came from a public one (origin.allowPrivateRedirects)";
        Err(Fault::new(FaultKind::Redirect, detail))
    }

    async fn resolve(&self, name: String) -> Result<Vec<SocketAddr>, Fault> {
        let mut known = self.addresses.lock().await;
        if let Some((_, addresses)) = known
            .as_ref()
            .filter(|(when, _)| when.elapsed() < LOOKUP_LIFETIME)
        {
            return Ok(addresses.clone());
        }
        let addresses = lookup(&name).await.map_err(|error| {
            Fault::unreachable("looking up the name", &error)
                .with_remedy("check its spelling, and this machine's DNS")
        })?;
        *known = Some((Instant::now(), addresses.clone()));
        Ok(addresses)
    }
}

fn host_and_port(url: &OriginUrl) -> String {
    format!("{}:{}", url.authority.host(), url.port())
}

/// Returns whether `address` is loopback, IPv4 link-local or AWS-local. Such addresses bypass a
/// forward proxy, because from the proxy they lead somewhere else, such as to the proxy's own
/// metadata service.
fn is_link_address(address: IpAddr) -> bool {
    /// The IPv6 prefix of EC2's metadata service and of the Pod Identity agent.
    const AWS_LOCAL: [u16; 2] = [0xfd00, 0xec2];
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_loopback() || address.is_link_local(),
        IpAddr::V6(address) => address.is_loopback() || address.segments().starts_with(&AWS_LOCAL),
    }
}

/// Returns whether `host` is `localhost` or a subdomain of it. RFC 6761 reserves these names for
/// loopback, but not every resolver implements that.
fn is_localhost(host: &str) -> bool {
    host.trim_end_matches('.').rsplit('.').next() == Some("localhost")
}

/// Resolves `host:port` to socket addresses, ordered so that IPv4 and IPv6 alternate.
async fn lookup(name: &str) -> io::Result<Vec<SocketAddr>> {
    if let Some(Ok(port)) = name
        .rsplit_once(':')
        .filter(|(host, _)| is_localhost(host))
        .map(|(_, port)| port.parse())
    {
        return Ok(vec![
            (Ipv4Addr::LOCALHOST, port).into(),
            (Ipv6Addr::LOCALHOST, port).into(),
        ]);
    }
    let mut seen = [0, 0];
    let mut rank = |address: &SocketAddr| {
        seen[usize::from(address.is_ipv6())] += 1;
        seen[usize::from(address.is_ipv6())]
    };
    let mut ranked: Vec<_> = tokio::net::lookup_host(name)
        .await?
        .map(|address| (rank(&address), address))
        .collect();
    ranked.sort_by_key(|&(rank, _)| rank);
    Ok(ranked.into_iter().map(|(_, address)| address).collect())
}

async fn connect(addresses: &[SocketAddr]) -> Result<(Tcp, SocketAddr), Fault> {
    let attempt = async |address: SocketAddr| {
        let tcp = TcpStream::connect(address).await?;
        tcp.set_nodelay(true)
            .map(|()| (TokioIo::new(Socket::new(tcp)), address))
    };
    let mut waiting = addresses.iter().copied();
    let mut running = FuturesUnordered::new();
    let mut last = io::Error::other("the name has no address");
    loop {
        running.extend(waiting.next().map(attempt));
        match tokio::time::timeout(STAGGER, running.next()).await {
            Ok(Some(Ok(connected))) => return Ok(connected),
            Ok(Some(Err(error))) => last = error,
            Ok(None) => return Err(Fault::unreachable("connecting", &last)),
            Err(_late) => {}
        }
    }
}

/// A connector that returns a connection that is already open. It lets the TLS and tunnel layers,
/// which expect to call a connector, use an existing socket.
struct Connected(Option<Tcp>);

impl Service<Uri> for Connected {
    type Response = Tcp;
    type Error = io::Error;
    type Future = Ready<io::Result<Tcp>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        ready(self.0.take().ok_or(io::ErrorKind::NotConnected.into()))
    }
}
