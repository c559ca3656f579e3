//! An origin whose own certificate is in `ca_file`, marked as an authority as OpenSSL marks it.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, date_time_ymd};
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;

use crate::support::*;

const HERE: &str = "127.0.0.1";

fn params(common_name: &str, names: &[&str]) -> CertificateParams {
    let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
    let mut params = CertificateParams::new(names).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::OrganizationName, "x".repeat(300));
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}

/// Unless `is_named`, `ca_file` holds a certificate that differs only in its key.
fn status(params: CertificateParams, is_named: bool) -> u16 {
    let key = KeyPair::generate().unwrap();
    let own = params.self_signed(&key).unwrap();
    let twin = params.self_signed(&KeyPair::generate().unwrap()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let config =
        builder.unwrap().with_no_client_auth().with_single_cert(vec![own.der().clone()], key);
    let origin = Origin::start_tls(Arc::new(config.unwrap()));
    origin.put("/note", File::new(100));
    let launch = Launch::before(&origin);
    let file = launch.path("ca.pem");
    std::fs::write(&file, if is_named { own.pem() } else { twin.pem() }).unwrap();
    launch.flags(&["--ca-file", &file]).start().get("/note").status
}

#[test]
fn it_is_trusted_only_if_it_is_the_one_named() {
    assert_eq!(status(params("server", &[HERE]), true), 200);
    assert_eq!(status(params("server", &[HERE]), false), 502);
}

#[test]
fn its_name_is_checked() {
    assert_eq!(status(params(HERE, &[]), true), 200);
    assert_eq!(status(params("other.test", &[]), true), 502);
    assert_eq!(status(params(HERE, &["other.test"]), true), 502);
}

#[test]
fn its_dates_are_checked() {
    for (from, until) in [(2001, 2002), (3001, 3002)] {
        let mut params = params(HERE, &[HERE]);
        (params.not_before, params.not_after) =
            (date_time_ymd(from, 1, 1), date_time_ymd(until, 1, 1));
        assert_eq!(status(params, true), 502);
    }
}
