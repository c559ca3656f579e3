//! The listeners' certificate, which can be replaced while they run.

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

#[derive(Debug)]
pub struct Certificate {
    /// The chain and the key.
    files: (PathBuf, PathBuf),
    current: ArcSwap<CertifiedKey>,
}

fn load((chain, key): &(PathBuf, PathBuf)) -> Result<CertifiedKey, String> {
    let certificates: Result<Vec<_>, _> =
        CertificateDer::pem_file_iter(chain).and_then(Iterator::collect);
    let certificates = certificates
        .map_err(|error| format!("cannot read the certificate {}: {error}", chain.display()))?;
    // The parser's own message could quote a line of the key.
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|_| {
        format!(
            "cannot read a PEM private key from {}; check the file and its permissions",
            key.display()
        )
    })?;
    CertifiedKey::from_der(certificates, secret, &default_provider()).map_err(|error| {
        format!(
            "{} and {} are not a certificate and its key: {error}",
            chain.display(),
            key.display()
        )
    })
}

impl Certificate {
    pub fn open(files: &(PathBuf, PathBuf)) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self { current: ArcSwap::from_pointee(load(files)?), files: files.clone() }))
    }

    /// Keeps the old one if the new one is unusable.
    pub fn reload(&self) -> Result<(), String> {
        load(&self.files).map(|new| self.current.store(Arc::new(new)))
    }

    pub fn acceptor(self: &Arc<Self>) -> Result<TlsAcceptor, String> {
        let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions();
        let mut config = builder
            .map_err(|error| error.to_string())?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}
