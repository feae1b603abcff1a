//! The ways to reach an encoder.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fmt};

use super::hook_url::HookUrl;
use super::ports::leads_to;
use crate::error::Error;

/// Each has a thread. A camera needs two at most: a URL for its rate, and one for key frames.
const MAX_CONTROLS: usize = 8;

/// A way to ask an encoder for a bit rate and for key frames.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum EncoderControl {
    /// REMB, TMMBR, PLI and FIR, to the address that the media comes from.
    Rtcp,
    /// The same, to this address.
    RtcpTo(SocketAddr),
    /// A GET request.
    Http(HookUrl),
    /// The lines `bitrate BITS_PER_SECOND` and `keyframe`, on the standard input of a program that the agent runs.
    Exec {
        /// A path, or a name to look for in `PATH`.
        program: PathBuf,
        /// Its arguments, which no shell sees.
        args: Vec<String>,
    },
    /// A call to a function, for an encoder in this process.
    Callback(EncoderCallback),
}

/// What an encoder is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EncoderOrder {
    /// In bits a second of UDP payload.
    Bitrate(u64),
    /// A key frame, as soon as it can.
    KeyFrame,
}

/// A function that takes an encoder's orders.
#[derive(Clone)]
pub struct EncoderCallback(pub(crate) Arc<dyn Fn(EncoderOrder) + Send + Sync>);

impl EncoderCallback {
    /// The function is called on a thread of its own, so it may block.
    pub fn new(function: impl Fn(EncoderOrder) + Send + Sync + 'static) -> Self {
        Self(Arc::new(function))
    }
}

impl PartialEq for EncoderCallback {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for EncoderCallback {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("EncoderCallback").finish_non_exhaustive()
    }
}

/// Its name in the log and the status. It leaves out whatever may hold a password.
impl fmt::Display for EncoderControl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rtcp => write!(formatter, "rtcp"),
            Self::RtcpTo(address) => write!(formatter, "rtcp={address}"),
            Self::Http(url) => write!(formatter, "http={url}"),
            Self::Exec { program, .. } => write!(formatter, "exec={}", program.display()),
            Self::Callback(_) => write!(formatter, "callback"),
        }
    }
}

/// `listen` is where a relay takes its stream.
pub(super) fn check_controls(controls: &[EncoderControl], listen: Option<SocketAddr>) -> Result<(), Error> {
    if controls.len() > MAX_CONTROLS {
        return Err(Error::Config(format!("--encoder may be given at most {MAX_CONTROLS} times")));
    }
    for control in controls {
        let checked = match control {
            EncoderControl::RtcpTo(address) if address.port() == 0 || address.ip().is_unspecified() => {
                Err("it needs the camera's host and port")
            }
            EncoderControl::RtcpTo(address) if listen.is_some_and(|listen| leads_to(*address, listen)) => {
                Err("that is the port that we listen on; give the camera's RTCP port")
            }
            EncoderControl::Exec { program, .. } => check_program(program),
            _ => Ok(()),
        };
        checked.map_err(|cause| Error::Config(format!("--encoder {control}: {cause}")))?;
    }
    Ok(())
}

fn check_program(program: &Path) -> Result<(), &'static str> {
    let mut places = vec![program.to_owned()];
    if program.components().count() == 1 {
        let folders = env::var_os("PATH").unwrap_or_default();
        places = env::split_paths(&folders).map(|folder| folder.join(program)).collect();
    }
    if cfg!(windows) {
        places.extend(places.clone().iter().map(|place| place.with_extension("exe")));
    }
    places.retain(|place| place.is_file());
    if places.is_empty() {
        return Err("there is no such program; give its path, or a name that is in PATH");
    }
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        if !places.iter().any(|place| place.metadata().is_ok_and(|file| file.mode() & 0o111 != 0)) {
            return Err("that file is not executable; see chmod +x");
        }
    }
    Ok(())
}
