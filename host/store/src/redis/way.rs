//! Makes connections, with the client's own support for Sentinel, Cluster and TLS.

use std::{fs, path::PathBuf, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, RedisError, RedisResult,
    TlsCertificates, TlsMode,
    aio::MultiplexedConnection,
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    sentinel::{SentinelClientBuilder, SentinelServerType},
};

use crate::url::Place;

/// Requests give up sooner. This is for finding out that a connection is dead.
const DEAD: Duration = Duration::from_secs(5);
/// The cluster's client serves no shard while it waits for one, so it must not wait long.
const DEAD_IN_CLUSTER: Duration = Duration::from_secs(2);

/// Files in PEM, which are read for each connection.
#[derive(Clone, Default)]
pub struct Certificates {
    /// Ours, and its key.
    pub own: Option<(PathBuf, PathBuf)>,
    /// Authorities to trust beside the system's.
    pub authorities: Option<PathBuf>,
}

pub(super) struct Way {
    pub(super) place: Place,
    pub(super) certificates: Certificates,
}

impl Way {
    pub(super) async fn to_node(&self, node: &ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        let client = match self.tls()? {
            Some(tls) => Client::build_with_tls(node.clone(), tls)?,
            None => Client::open(node.clone())?,
        };
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(DEAD)).set_response_timeout(Some(DEAD));
        client.get_multiplexed_async_connection_with_config(&config).await
    }

    pub(super) async fn to_cluster(&self, nodes: Vec<ConnectionInfo>) -> RedisResult<ClusterConnection> {
        let cluster = ClusterClient::builder(nodes).retries(4).min_retry_wait(10).max_retry_wait(100);
        let cluster = cluster.connection_timeout(DEAD_IN_CLUSTER / 2).response_timeout(DEAD_IN_CLUSTER);
        self.tls()?
            .into_iter()
            .fold(cluster, |cluster, tls| cluster.certs(tls))
            .build()?
            .get_async_connection()
            .await
    }

    /// Returns the primary that the first Sentinel to answer names. Each is asked by itself, since
    /// one may want the password while another is down, or refuses one.
    pub(super) async fn ask_sentinels(
        &self,
        name: &str,
        any: &ConnectionInfo,
    ) -> RedisResult<ConnectionInfo> {
        let mut failure: Option<RedisError> = None;
        for sentinel in &self.place.nodes {
            let mut answer = self.ask_sentinel(sentinel, name, false).await;
            if answer.as_ref().is_err_and(|error| error.to_string().contains("NOAUTH")) {
                answer = self.ask_sentinel(sentinel, name, true).await;
            }
            match answer {
                Ok(primary) => return Ok(any.clone().set_addr(primary)),
                // A refusal tells the operator more than that some other Sentinel is down.
                Err(error) if failure.is_none() || !error.is_io_error() => failure = Some(error),
                Err(_) => {}
            }
        }
        Err(failure.unwrap_or_else(|| std::io::Error::other("the URL names no Sentinel").into()))
    }

    async fn ask_sentinel(
        &self,
        sentinel: &ConnectionInfo,
        name: &str,
        with_password: bool,
    ) -> RedisResult<ConnectionAddr> {
        let settings = sentinel.redis_settings();
        let mut client =
            SentinelClientBuilder::new([sentinel.addr().clone()], name, SentinelServerType::Master)?;
        if let Some(user) = settings.username() {
            client = client.set_client_to_redis_username(user);
            if with_password {
                client = client.set_client_to_sentinel_username(user);
            }
        }
        if let Some(password) = settings.password() {
            client = client.set_client_to_redis_password(password);
            if with_password {
                client = client.set_client_to_sentinel_password(password);
            }
        }
        if let Some(tls) = self.tls()? {
            client = client
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_redis_certificates(tls.clone())
                .set_client_to_sentinel_tls_mode(TlsMode::Secure)
                .set_client_to_sentinel_certificates(tls);
        }
        let primary = client.build()?.async_get_client().await?;
        Ok(primary.get_connection_info().addr().clone())
    }

    fn tls(&self) -> RedisResult<Option<TlsCertificates>> {
        if !self.place.nodes.iter().any(|node| matches!(node.addr(), ConnectionAddr::TcpTls { .. })) {
            return Ok(None);
        }
        let read = |path: &PathBuf| {
            fs::read(path).map_err(|error| std::io::Error::other(format!("`{}`: {error}", path.display())))
        };
        let own = |(certificate, key): &(PathBuf, PathBuf)| {
            RedisResult::Ok(ClientTlsConfig { client_cert: read(certificate)?, client_key: read(key)? })
        };
        let with_the_systems = |mut pem: Vec<u8>| {
            for der in rustls_native_certs::load_native_certs().certs {
                let text = BASE64_STANDARD.encode(der);
                pem.extend(
                    format!("\n-----BEGIN CERTIFICATE-----\n{text}\n-----END CERTIFICATE-----\n").bytes(),
                );
            }
            pem
        };
        Ok(Some(TlsCertificates {
            client_tls: self.certificates.own.as_ref().map(own).transpose()?,
            root_cert: self.certificates.authorities.as_ref().map(read).transpose()?.map(with_the_systems),
        }))
    }
}

/// The same as `node`, at another address.
pub(super) fn at(node: &ConnectionInfo, host: String, port: u16) -> ConnectionInfo {
    let mut address = node.addr().clone();
    if let ConnectionAddr::Tcp(own_host, own_port)
    | ConnectionAddr::TcpTls { host: own_host, port: own_port, .. } = &mut address
    {
        // A node that does not know its own name gives none.
        (*own_host, *own_port) = (if host.is_empty() { own_host.clone() } else { host }, port);
    }
    node.clone().set_addr(address)
}
