//! Why an agent cannot start or be reached.

use std::fmt;

use airmend_core::ConfigError;

/// Each message gives the cause and, where there is one, the cure. It names a setting as the command's flag does.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of its range, or does not go with another.
    #[error("{0}")]
    Config(String),
    /// The host lacks or refuses something: a port, a program, a privilege.
    #[error("{0}")]
    Host(String),
    /// The network lacks something that may yet come: an interface, an address, a route.
    #[error("{0}")]
    NotReady(String),
    /// A name could be a host's, and does not resolve now.
    #[error("{0}")]
    UnknownHost(String),
    /// The event loop has ended.
    #[error("the agent has stopped")]
    Stopped,
}

impl Error {
    /// For `map_err`: says what was being done when the system failed.
    pub(crate) fn context<E: fmt::Display>(attempt: impl fmt::Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::Host(format!("{attempt}: {cause}"))
    }

    pub(crate) fn no_interface(name: &str) -> Self {
        Self::NotReady(format!("there is no interface '{name}'; 'ip link' lists them"))
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::Config(format!("--{error}"))
    }
}
