//! The bearer token for the admin API over TCP.

use std::io;
use std::path::Path;

use http::HeaderMap;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::policy::fields;
use crate::store::{create_file_once, random};

const SHORTEST: usize = 16;

pub struct Token(Zeroizing<String>);

impl Token {
    pub fn read(path: &Path) -> Result<Self, String> {
        let text = std::fs::read_to_string(path).map(Zeroizing::new);
        let text = text.map_err(|error| {
            format!(
                "cannot read the admin token {}: {error}; give --admin-token-file",
                path.display()
            )
        })?;
        match text.trim_start_matches('\u{feff}').trim() {
            token
                if token.len() >= SHORTEST && token.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                Ok(Self(Zeroizing::new(token.into())))
            }
            _ => Err(format!(
                "the admin token in {} must be one word of at least {SHORTEST} characters",
                path.display()
            )),
        }
    }

    pub fn read_or_create(path: &Path) -> Result<Self, String> {
        if !path.exists() {
            let create =
                || create_file_once(path, (hex::encode(random::<24>()?) + "\n").as_bytes());
            create().map_err(|error: io::Error| {
                format!("cannot create the admin token {}: {error}; give --admin-token-file, or --admin-listen off", path.display())
            })?;
        }
        Self::read(path)
    }

    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        fields::bearer_token(headers)
            .is_some_and(|given| given.as_bytes().ct_eq(self.0.as_bytes()).into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}
