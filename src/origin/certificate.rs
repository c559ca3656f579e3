//! What is checked of a certificate that the operator named. webpki reads only version 3, and
//! `openssl x509 -req -signkey` long made version 1.

use std::time::{Duration, SystemTime};

use rustls::pki_types::{SignatureVerificationAlgorithm, UnixTime};

const COMMON_NAME_OID: &[u8] = &[0x55, 0x04, 0x03];
/// The tag of the version, which only versions after 1 have.
const VERSION_TAG: u8 = 0xa0;

/// RFC 5280 §4.1
pub struct Certificate<'a> {
    pub is_version_1: bool,
    validity: &'a [u8],
    subject: &'a [u8],
    public_key: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let signed = contents(contents(der).next()?).next()?;
        let is_version_1 = *signed.first()? != VERSION_TAG;
        // After the serial number, the signature's algorithm and the issuer.
        let mut fields = contents(signed).skip(if is_version_1 { 3 } else { 4 });
        let (validity, subject, public_key) = (fields.next()?, fields.next()?, fields.next()?);
        Some(Self { is_version_1, validity, subject, public_key })
    }

    pub fn is_valid_at(&self, now: UnixTime) -> bool {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(now.as_secs());
        let now = humantime::format_rfc3339_seconds(now).to_string().replace(['-', ':', 'T'], "");
        let with_century = |time: &[u8]| match time {
            [..=b'4', ..] if time.len() < now.len() => [b"20", time].concat(),
            _ if time.len() < now.len() => [b"19", time].concat(),
            _ => time.to_vec(),
        };
        let mut times = contents(self.validity).map(with_century);
        let period = times.next().zip(times.next());
        period.is_some_and(|(from, until)| (from..=until).contains(&now.clone().into_bytes()))
    }

    pub fn common_name(&self) -> Option<&'a [u8]> {
        let attributes = contents(self.subject).flat_map(contents);
        let names = attributes.filter_map(|attribute| {
            let mut parts = contents(attribute);
            parts.next().filter(|oid| *oid == COMMON_NAME_OID).and(parts.next())
        });
        names.last()
    }

    pub fn has_signed(
        &self,
        algorithm: &dyn SignatureVerificationAlgorithm,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let mut parts = contents(self.public_key);
        let (Some(kind), Some([0, key @ ..])) = (parts.next(), parts.next()) else { return false };
        kind == algorithm.public_key_alg_id().as_ref()
            && algorithm.verify_signature(key, message, signature).is_ok()
    }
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
