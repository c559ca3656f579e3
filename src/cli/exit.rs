//! How a command fails.

use crate::config::ConfigError;

/// Why a command ends badly.
pub enum Exit {
    Usage(String),
    Failure(String),
    /// All has been said, and only this code is left to pass on.
    Code(u8),
}

impl Exit {
    pub fn failure(error: impl ToString) -> Self {
        Self::Failure(error.to_string())
    }
}

impl From<ConfigError> for Exit {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}
