//! The cache's own certificate authority. Its key exists on disk only under the master key.

use std::sync::Arc;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, date_time_ymd,
};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde::{Deserialize, Serialize};
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

use crate::clock;
use crate::origin::BoxError;
use crate::store::{Store, random};

const STATE_FILE: &str = "authority";
const DAY: Duration = Duration::from_secs(86_400);
const LIFE_DAYS: u32 = 3650;
/// Longer than any connection waits for its handshake, and short enough for every client's rules.
const LEAF_DAYS: u32 = 30;

#[derive(Serialize, Deserialize)]
struct Saved<'a> {
    name: String,
    certificate: String,
    key: &'a str,
    /// Milliseconds since 1970.
    made_at: u64,
}

pub struct Authority {
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
    /// One for all leaves. It never leaves this process.
    leaf_key: KeyPair,
}

/// They begin a day ago, for a client whose clock is behind.
fn parameters(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams, BoxError> {
    let mut parameters = CertificateParams::new(hosts)?;
    let now = date_time_ymd(1970, 1, 1) + Duration::from_secs(clock::now() / 1000);
    (parameters.not_before, parameters.not_after) = (now - DAY, now + DAY * days);
    // Clients refuse two certificates with one issuer and one serial number.
    parameters.serial_number = Some([&[1][..], &random::<15>()?].concat().into());
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    Ok(parameters)
}

fn own_parameters(name: &str) -> Result<CertificateParams, BoxError> {
    let mut parameters = parameters(name, Vec::new(), LIFE_DAYS)?;
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(parameters)
}

impl Authority {
    /// Makes one if there is none, or if it is near its end.
    pub fn open(store: &Store) -> Result<Self, BoxError> {
        let json = store.read_state_file(STATE_FILE).unwrap_or_default();
        let lasts = |saved: &Saved| {
            Duration::from_millis(clock::now().saturating_sub(saved.made_at))
                < DAY * (LIFE_DAYS - 365)
        };
        match serde_json::from_slice(&json).ok().filter(lasts) {
            Some(saved) => Self::of(saved),
            None => Self::create(store),
        }
    }

    /// It takes the place of the stored one.
    pub fn create(store: &Store) -> Result<Self, BoxError> {
        let (name, key) =
            (format!("rangecache CA {}", hex::encode(random::<4>()?)), KeyPair::generate()?);
        let certificate = own_parameters(&name)?.self_signed(&key)?.pem();
        let key = Zeroizing::new(hex::encode(key.serialized_der()));
        let saved = Saved { name, certificate, key: &key, made_at: clock::now() };
        store.save_state_file(STATE_FILE, &Zeroizing::new(serde_json::to_vec(&saved)?))?;
        Self::of(saved)
    }

    fn of(saved: Saved) -> Result<Self, BoxError> {
        let key = KeyPair::try_from(hex::decode(saved.key)?)?;
        Ok(Self {
            certificate: saved.certificate,
            issuer: Issuer::new(own_parameters(&saved.name)?, key),
            leaf_key: KeyPair::generate()?,
        })
    }

    pub fn pem(&self) -> &str {
        &self.certificate
    }

    /// `host` is a name or an address.
    pub fn acceptor(&self, host: &str) -> Result<TlsAcceptor, BoxError> {
        let mut leaf = parameters("rangecache", vec![host.into()], LEAF_DAYS)?;
        leaf.is_ca = IsCa::ExplicitNoCa;
        leaf.use_authority_key_identifier_extension = true;
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let chain = vec![leaf.signed_by(&self.leaf_key, &self.issuer)?.der().clone()];
        let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(
                chain,
                PrivatePkcs8KeyDer::from(self.leaf_key.serialize_der()).into(),
            )?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config).into())
    }
}
