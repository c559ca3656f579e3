//! How a command fails.

use crate::config::ConfigError;

/// Why a command ends badly.
pub enum Exit {
    Usage(String),
    Failure(String),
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
