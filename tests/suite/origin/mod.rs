//! Talking upstream.

mod heads;
mod options;
mod redirects;
mod reuse;
mod self_signed;
mod transport;
