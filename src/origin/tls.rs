//! The certificates that origins are checked against.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::verifier::Verifier;

/// Trusts the system's roots and those in `ca_file`.
pub fn client_config(ca_file: Option<&Path>) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    trusting(roots, Vec::new(), ca_file)
}

/// Trusts what a command would, in place of the system's roots.
pub fn client_config_of(
    bundle: Vec<CertificateDer<'static>>,
    ca_file: Option<&Path>,
) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(bundle.iter().cloned());
    trusting(roots, bundle, ca_file)
}

fn trusting(
    mut roots: RootCertStore,
    mut named: Vec<CertificateDer<'static>>,
    ca_file: Option<&Path>,
) -> Result<ClientConfig, String> {
    if let Some(path) = ca_file {
        let found: Result<Vec<_>, _> =
            CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
        let found = found
            .map_err(|error| format!("cannot read the CA file {}: {error}", path.display()))?;
        if roots.add_parsable_certificates(found.iter().cloned()).0 == 0 {
            return Err(format!(
                "the CA file {} holds no certificate; give one in PEM form",
                path.display()
            ));
        }
        named.extend(found);
    }
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier =
        Verifier { roots, named, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
}
