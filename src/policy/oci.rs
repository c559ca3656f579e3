//! What the cache knows of container registries.

/// The SHA-256, in hex, that a blob's URL names.
pub fn blob_digest(url: &str) -> Option<&str> {
    let (repository, name) = url.split('?').next()?.rsplit_once("/blobs/sha256")?;
    name.strip_prefix(':').or(name.strip_prefix("%3A")).filter(|_| repository.contains("/v2/"))
}
