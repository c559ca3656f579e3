//! Talking upstream.

mod options;
mod redirects;
mod transport;
