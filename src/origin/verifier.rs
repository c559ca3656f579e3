//! Judging a server's certificate: by the web's rules, or as one that the operator named itself.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

const COMMON_NAME_OID: &[u8] = &[0x55, 0x04, 0x03];

#[derive(Debug)]
pub struct Verifier {
    pub roots: RootCertStore,
    /// Those in `ca_file`. A server may present one of them as its own.
    pub named: Vec<CertificateDer<'static>>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(presented)?;
        let is_named = self.named.iter().any(|named| named == presented);
        let Self { roots, algorithms, .. } = self;
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            roots,
            intermediates,
            now,
            algorithms.all,
        ) {
            Err(error) if is_named && is_authority_as_server(&error) => {}
            chained => chained?,
        }
        match verify_server_name(&parsed, name) {
            Err(error)
                if is_named && lists_no_names(&error) && has_common_name(presented, name) => {}
            matched => matched?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// `openssl req -x509` marks its certificates CA:TRUE. webpki objects to that only after it has
/// accepted the dates, and rustls passes the objection on without a type of its own.
fn is_authority_as_server(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(other))
        if other.to_string() == "CaUsedAsEndEntity")
}

fn lists_no_names(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })
        if presented.is_empty())
}

/// Without alternative names, the subject's common name counts (RFC 6125 §6.4.4).
fn has_common_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates([certificate.clone()]);
    let attributes = store.roots.iter().flat_map(|root| contents(&root.subject)).flat_map(contents);
    let common_names = attributes.filter_map(|attribute| {
        let mut parts = contents(attribute);
        parts.next().filter(|oid| *oid == COMMON_NAME_OID).and(parts.next())
    });
    common_names.last().is_some_and(|common| common.eq_ignore_ascii_case(name.to_str().as_bytes()))
}

/// The contents of each DER value in a series.
fn contents(mut series: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = match series {
            [_, length @ ..=0x7f, rest @ ..] | [_, 0x81, length, rest @ ..] => {
                (u16::from(*length), rest)
            }
            [_, 0x82, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]), rest),
            _ => return None,
        };
        let (content, rest) = rest.split_at_checked(length.into())?;
        series = rest;
        Some(content)
    })
}
