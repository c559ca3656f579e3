//! The one error of reading settings.

/// A setting that cannot be used. The message names where it was given and how to mend it.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(super) String);

impl ConfigError {
    pub(super) fn at(place: &str, fault: impl AsRef<str>) -> Self {
        Self(format!("{place}: {}", fault.as_ref()))
    }
}
