//! Judging a server's certificate: by the web's rules, or as one that the operator named itself.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::Certificate;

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
        let Some(named) = self.named(presented) else {
            let parsed = ParsedCertificate::try_from(presented)?;
            let (roots, algorithms) = (&self.roots, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                algorithms,
            )?;
            return verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion());
        };
        if !named.is_valid_at(now) {
            return Err(CertificateError::Expired.into());
        }
        // Without alternative names, the subject's common name counts (RFC 6125 §6.4.4).
        let has_common_name = named
            .common_name()
            .is_some_and(|common| common.eq_ignore_ascii_case(name.to_str().as_bytes()));
        if named.is_version_1 && has_common_name {
            return Ok(ServerCertVerified::assertion());
        }
        if named.is_version_1 {
            return Err(CertificateError::NotValidForName.into());
        }
        match verify_server_name(&ParsedCertificate::try_from(presented)?, name) {
            Err(error) if !(lists_no_names(&error) && has_common_name) => Err(error),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_version_1(message, certificate, signature).unwrap_or_else(|| {
            verify_tls12_signature(message, certificate, signature, &self.algorithms)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_version_1(message, certificate, signature).unwrap_or_else(|| {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Verifier {
    fn named<'a>(&self, presented: &'a CertificateDer<'_>) -> Option<Certificate<'a>> {
        self.named.iter().any(|named| named == presented).then(|| Certificate::parse(presented))?
    }

    /// None for any certificate but a named one of version 1.
    fn verify_version_1(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Option<Result<HandshakeSignatureValid, Error>> {
        let named = self.named(certificate).filter(|named| named.is_version_1)?;
        let of_scheme =
            self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        let holds = algorithms.any(|&one| named.has_signed(one, message, signed.signature()));
        Some(
            holds
                .then(HandshakeSignatureValid::assertion)
                .ok_or(CertificateError::BadSignature.into()),
        )
    }
}

fn lists_no_names(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })
        if presented.is_empty())
}
