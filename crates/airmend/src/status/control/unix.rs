//! The control socket as a Unix socket, in a folder that only its owner can enter.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
pub use std::os::unix::net::UnixStream as Stream;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use rustix::process::geteuid;

/// Where the service keeps its socket, which root looks in too.
const SYSTEM_FOLDER: &str = if cfg!(target_os = "linux") { "/run/airmend" } else { "/var/run/airmend" };

/// The folder for this user's sockets. systemd names one for the service.
fn own_folder() -> PathBuf {
    let from = |variable| std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from);
    from("RUNTIME_DIRECTORY").unwrap_or_else(|| match geteuid().as_raw() {
        0 => SYSTEM_FOLDER.into(),
        user => from("XDG_RUNTIME_DIR").map_or_else(
            || std::env::temp_dir().join(format!("airmend-{user}")),
            |base| base.join("airmend"),
        ),
    })
}

/// The folders to look for agents in.
pub fn folders() -> Vec<PathBuf> {
    let mut folders = vec![own_folder(), SYSTEM_FOLDER.into()];
    folders.dedup();
    folders
}

pub fn make_own_folder() -> anyhow::Result<PathBuf> {
    let folder = own_folder();
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)
        .with_context(|| format!("cannot make {}", folder.display()))?;
    let found = fs::symlink_metadata(&folder)?;
    if !found.is_dir()
        || found.uid() != geteuid().as_raw() && !geteuid().is_root()
        || found.mode() & 0o022 != 0
    {
        bail!("{} is not ours alone; remove it, or give --control", folder.display());
    }
    Ok(folder)
}

/// Whether an agent listens there. A socket that a killed one left is removed.
pub fn is_alive(path: &Path) -> bool {
    if !fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        return false;
    }
    let connection = connect(path);
    if connection.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
        _ = fs::remove_file(path);
    }
    connection.is_ok()
}

pub fn connect(path: &Path) -> io::Result<Stream> {
    Stream::connect(path)
}

pub struct Listener(UnixListener);

impl Listener {
    pub fn bind(path: &Path) -> anyhow::Result<Self> {
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        Ok(Self(listener))
    }

    pub fn clients(&self) -> impl Iterator<Item = Stream> {
        self.0.incoming().filter_map(super::accepted).filter(is_allowed)
    }
}

/// The socket's mode is set only after it exists, so the caller is checked as well.
#[cfg(target_os = "linux")]
fn is_allowed(client: &Stream) -> bool {
    rustix::net::sockopt::socket_peercred(client)
        .is_ok_and(|caller| caller.uid == geteuid() || caller.uid.is_root())
}

/// Until the socket's mode is set, its folder and the umask keep others out.
#[cfg(not(target_os = "linux"))]
fn is_allowed(_: &Stream) -> bool {
    true
}
