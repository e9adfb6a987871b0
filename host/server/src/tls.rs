//! TLS for the service interface and for the requests that we send (TS 33.501 13.1).

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::Arc,
};

use arc_swap::ArcSwap;
use rustls::{
    CertificateError, ClientConfig,
    Error::InvalidCertificate,
    RootCertStore, ServerConfig,
    client::verify_server_cert_signed_by_trust_anchor,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier},
};
use tokio_rustls::TlsAcceptor;
use tracing::{info, warn};

use crate::{
    common::{POLL, Problems, Watch},
    config,
};

/// What is made of the files under `[tls]`.
pub(crate) struct Tls {
    /// `None` serves cleartext.
    pub(crate) acceptor: Option<TlsAcceptor>,
    pub(crate) client: ClientConfig,
    certificate: Option<CertificateDer<'static>>,
}

/// Why there can be no TLS.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum TlsError {
    #[error("`{}` cannot be used as `tls.{key}`: {cause}", path.display())]
    File { key: &'static str, path: PathBuf, cause: String },
    #[error("`tls.certificate` has expired")]
    Expired,
    #[error("`tls.certificate` is not valid yet")]
    NotYetValid,
    #[error("TLS cannot be set up: {0}")]
    Library(#[from] rustls::Error),
}

/// A key under `[tls]`, and its file.
#[derive(Clone, Copy)]
struct Pem<'a>(&'static str, &'a Path);

impl Tls {
    pub(crate) fn load(config: &config::Tls) -> Result<Self, TlsError> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config::Tls { certificate, key, client_ca, server_ca } = config;
        let roots = match server_ca {
            Some(path) => Pem("server_ca", path).roots()?,
            None => system_roots(),
        };
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let (Some(certificate), Some(key)) = (certificate, key) else {
            return Ok(Self { acceptor: None, client: client.with_no_client_auth(), certificate: None });
        };

        let verifier = match client_ca.as_deref().map(|path| Pem("client_ca", path)) {
            Some(pem) => WebPkiClientVerifier::builder_with_provider(pem.roots()?.into(), provider.clone())
                .build()
                .map_err(|error| pem.error(error))?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let (chain, pem) = (Pem("certificate", certificate).chain()?, Pem("key", key));
        let certificate = chain.first().cloned();
        let key = pem.private_key()?;
        let unfit = |error| pem.error(format_args!("it does not go with `tls.certificate` ({error})"));
        let server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier);
        let mut server = server.with_single_cert(chain.clone(), key.clone_key()).map_err(unfit)?;
        // HTTP/1.1 only so that its client can be told what to use.
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let client = client.with_client_auth_cert(chain, key).map_err(unfit)?;
        Ok(Self { acceptor: Some(Arc::new(server).into()), client, certificate })
    }

    pub(crate) fn check_dates(&self) -> Result<(), TlsError> {
        // It trusts nobody here, but looks at the dates first.
        let verify = |certificate| {
            let certificate = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(
                &certificate,
                &RootCertStore::empty(),
                &[],
                UnixTime::now(),
                &[],
            )
        };
        match self.certificate.as_ref().map(verify) {
            Some(Err(InvalidCertificate(CertificateError::ExpiredContext { .. }))) => Err(TlsError::Expired),
            Some(Err(InvalidCertificate(CertificateError::NotValidYetContext { .. }))) => {
                Err(TlsError::NotYetValid)
            }
            _ => Ok(()),
        }
    }
}

/// Takes up renewed certificates, once they are valid. Connections that are open keep the old ones.
pub(crate) async fn renew(
    current: Arc<ArcSwap<Tls>>,
    config: config::Tls,
    mut files: Watch,
    problems: Arc<Problems>,
) {
    let mut waiting = None;
    loop {
        tokio::time::sleep(POLL).await;
        let loaded = if files.has_changed().await {
            let config = config.clone();
            let Ok(loaded) = tokio::task::spawn_blocking(move || Tls::load(&config)).await else { return };
            waiting = None;
            loaded.map(Arc::new)
        } else if let Some(tls) = waiting.take_if(|tls: &mut Arc<Tls>| tls.check_dates().is_ok()) {
            Ok(tls)
        } else {
            continue;
        };
        let taken = loaded.and_then(|tls| match tls.check_dates() {
            Ok(()) => Ok(current.swap(tls)),
            Err(error) => {
                waiting = Some(tls);
                Err(error)
            }
        });
        match &taken {
            Ok(_) => info!("loaded new certificates"),
            Err(error) => warn!(%error, "refused new certificates; the old ones stay"),
        }
        problems.set("tls", taken.err().map(|error| format!("the old certificates are in use: {error}")));
    }
}

fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    // Without any, each `https` callback fails and says why.
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

impl Pem<'_> {
    fn error(self, cause: impl Display) -> TlsError {
        TlsError::File { key: self.0, path: self.1.into(), cause: cause.to_string() }
    }

    fn read(self) -> Result<Vec<u8>, TlsError> {
        let bytes = arpeggio_text::read_at_most(self.1, arpeggio_text::Text::LIMIT)
            .map_err(|error| self.error(error))?;
        // What is no text has nothing in PEM either, and gets that message.
        Ok(arpeggio_text::Text::decode("", bytes).map(|text| text.as_str().into()).unwrap_or_default())
    }

    fn certificates(self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&self.read()?).collect();
        found
            .ok()
            .filter(|found| !found.is_empty())
            .ok_or_else(|| self.error("it has no whole certificate in PEM"))
    }

    fn chain(self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let chain = self.certificates()?;
        match chain.first().map(ParsedCertificate::try_from) {
            Some(Err(error)) => {
                Err(self.error(format_args!("it must be X.509 version 3, with a subjectAltName ({error})")))
            }
            _ => Ok(chain),
        }
    }

    fn private_key(self) -> Result<PrivateKeyDer<'static>, TlsError> {
        PrivateKeyDer::from_pem_slice(&self.read()?)
            .map_err(|_| self.error("it has no unencrypted private key in PEM"))
    }

    fn roots(self) -> Result<RootCertStore, TlsError> {
        let mut roots = RootCertStore::empty();
        let added = self.certificates()?.into_iter().try_for_each(|certificate| roots.add(certificate));
        added.map(|()| roots).map_err(|error| self.error(error))
    }
}
