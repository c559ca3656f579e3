//! The environment: what it says of proxies and trust, and what a command is given in its place.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use sha2::{Digest, Sha256};

use crate::cli::exit::Exit;
use crate::config::Config;
use crate::server::runs::{Grant, Proxies, Surroundings, USER};

/// Each names a file of certificates for some tool.
const BUNDLES: [&str; 11] = [
    "SSL_CERT_FILE",
    "REQUESTS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "NODE_EXTRA_CA_CERTS",
    "GIT_SSL_CAINFO",
    "PIP_CERT",
    "AWS_CA_BUNDLE",
    "CARGO_HTTP_CAINFO",
    "CONDA_SSL_VERIFY",
    "DENO_CERT",
    "npm_config_cafile",
];
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

fn either_case(name: &str) -> Option<String> {
    let value = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    value(name).or_else(|| value(&name.to_ascii_uppercase()))
}

fn pem(certificate: &CertificateDer) -> String {
    let lines: Vec<_> = certificate.chunks(48).map(|bytes| BASE64_STANDARD.encode(bytes)).collect();
    format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
}

pub fn surroundings(config: &Config) -> Result<Surroundings, Exit> {
    // These are the system's, unless SSL_CERT_FILE or SSL_CERT_DIR names others.
    let mut roots: BTreeSet<_> =
        rustls_native_certs::load_native_certs().certs.iter().map(pem).collect();
    let files: BTreeSet<_> = BUNDLES
        .iter()
        .filter_map(std::env::var_os)
        .map(PathBuf::from)
        .chain(config.ca_file.clone())
        .collect();
    for file in files.iter().filter_map(|file| std::fs::read(file).ok()) {
        let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&file);
        roots.extend(
            CertificateDer::pem_slice_iter(file).filter_map(|found| Some(pem(&found.ok()?))),
        );
    }
    let [http, https] = ["http_proxy", "https_proxy"]
        .map(|name| either_case(name).or_else(|| either_case("all_proxy")).unwrap_or_default());
    if [&http, &https].iter().any(|url| url.starts_with("socks")) {
        return Err(Exit::Usage(
            "the cache cannot use a SOCKS proxy; name an HTTP proxy in http_proxy and https_proxy"
                .into(),
        ));
    }
    let has_proxy = !http.is_empty() || !https.is_empty();
    let proxies =
        has_proxy.then(|| Proxies { http, https, no: either_case("no_proxy").unwrap_or_default() });
    Ok(Surroundings { roots: roots.into_iter().collect(), proxies })
}

/// Named by its content, so that runs at the same time never change each other's.
fn write_shared(dir: &Path, ending: &str, content: &str) -> Result<String, Exit> {
    let path = dir.join(format!("trust-{}.{ending}", hex::encode(&Sha256::digest(content)[..8])));
    let write = || {
        let path = std::path::absolute(&path)?;
        if !std::fs::read(&path).is_ok_and(|found| found == content.as_bytes()) {
            let unfinished = path.with_extension(format!("{}.tmp", std::process::id()));
            std::fs::File::create(&unfinished)?.write_all(content.as_bytes())?;
            std::fs::rename(unfinished, &path)?;
        }
        Ok(path.display().to_string())
    };
    write().map_err(|error: std::io::Error| {
        Exit::Failure(format!("cannot write {}: {error}", path.display()))
    })
}

pub fn for_command(
    config: &Config,
    surroundings: &Surroundings,
    grant: &Grant,
) -> Result<BTreeMap<&'static str, String>, Exit> {
    let roots = surroundings.roots.iter().filter(|root| **root != grant.authority);
    let bundle: String = roots.chain([&grant.authority]).map(String::as_str).collect();
    let bundle = write_shared(&config.cache_dir, "pem", &bundle)?;
    let proxy = format!("http://{USER}:{}@127.0.0.1:{}", grant.password, grant.port);
    let own = either_case("no_proxy").unwrap_or_default();
    let own =
        own.split(',').map(str::trim).filter(|host| !host.is_empty() && !LOOPBACK.contains(host));
    let direct = own.chain(LOOPBACK).collect::<Vec<_>>().join(",");

    let mut variables = BTreeMap::from(BUNDLES.map(|name| (name, bundle.clone())));
    variables.extend(
        ["http_proxy", "HTTP_PROXY", "https_proxy", "HTTPS_PROXY"]
            .map(|name| (name, proxy.clone())),
    );
    variables.extend(["no_proxy", "NO_PROXY"].map(|name| (name, direct.clone())));
    variables.insert("NODE_USE_ENV_PROXY", "1".into());
    // Wget with GnuTLS reads no variable for its roots.
    let system = std::env::var_os("SYSTEM_WGETRC").unwrap_or("/etc/wgetrc".into());
    let system = std::fs::read_to_string(system).unwrap_or_default();
    let kept: Vec<_> = system
        .lines()
        .filter(|line| !line.starts_with('#') && !line.is_empty() && !line.contains("/trust-"))
        .collect();
    let wgetrc = format!("{}\nca_certificate = {bundle}\n", kept.join("\n"));
    variables.insert("SYSTEM_WGETRC", write_shared(&config.cache_dir, "wgetrc", &wgetrc)?);
    variables.extend(grant.s3_endpoint.clone().map(|url| ("AWS_ENDPOINT_URL_S3", url)));
    Ok(variables)
}
