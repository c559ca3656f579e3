//! HTTP rules as pure functions of headers and a given time. Nothing here does I/O or reads a clock.
//! Times are milliseconds since 1970, and section numbers are those of RFC 9111 unless they say more.

pub mod address;
pub mod audience;
pub mod aws_chunked;
pub mod conditional;
pub mod content;
pub mod cookies;
pub mod date;
pub mod digest;
pub mod directives;
pub mod fields;
pub mod freshness;
pub mod head;
pub mod header_kind;
pub mod hub;
pub mod index_page;
pub mod multistatus;
pub mod oci;
pub mod path;
pub mod playlist;
pub mod propfind;
pub mod range;
pub mod request;
pub mod reuse;
pub mod scope;
pub mod sigv4;
pub mod spelling;
pub mod storable;
pub mod target;
pub mod text;
pub mod validator;
pub mod vary;
pub mod xml;

#[cfg(test)]
mod tests;
