//! The Unix socket through which `airmend status` reaches a running agent. Only its owner can use it.

use std::fs::{self, DirBuilder};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use airmend_agent::Handle;
use airmend_agent::status::Snapshot;
use anyhow::{Context, bail};
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

/// How long either end waits for the other to read or write.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Where the service keeps its socket, which root looks in too.
const SYSTEM_FOLDER: &str = "/run/airmend";

/// One line of JSON from the client. An empty object only asks for the status.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    /// A flow's name or either of its addresses, and whether to switch it on.
    pub switch: Option<(String, bool)>,
}

impl Request {
    pub fn read(client: impl Read) -> anyhow::Result<Self> {
        let mut line = String::new();
        BufReader::new(client.take(4096)).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Response {
    pub switched: usize,
    pub snapshot: Snapshot,
}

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

/// The sockets of the agents that this user can reach. Those that a killed agent left are removed.
pub fn find_agents() -> Vec<PathBuf> {
    let mut folders = vec![own_folder(), SYSTEM_FOLDER.into()];
    folders.dedup();
    let mut paths: Vec<_> = folders
        .iter()
        .flat_map(fs::read_dir)
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| is_alive(path))
        .collect();
    paths.sort();
    paths
}

fn is_alive(path: &Path) -> bool {
    if !fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        return false;
    }
    let connection = UnixStream::connect(path);
    if connection.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
        _ = fs::remove_file(path);
    }
    connection.is_ok()
}

pub fn query(path: &Path, request: &Request) -> anyhow::Result<Response> {
    let exchange = || {
        let mut stream = UnixStream::connect(path)?;
        stream.set_read_timeout(Some(2 * TIMEOUT))?;
        writeln!(stream, "{}", serde_json::to_string(request)?)?;
        serde_json::from_reader(BufReader::new(stream)).map_err(|error| match error.io_error_kind() {
            Some(io::ErrorKind::WouldBlock) => {
                anyhow::anyhow!("it was silent for {:?}, and may be stopped", 2 * TIMEOUT)
            }
            _ => error.into(),
        })
    };
    exchange().with_context(|| format!("no answer from the agent at {}", path.display()))
}

/// Removes its socket when dropped.
pub struct ControlSocket(PathBuf);

impl ControlSocket {
    pub fn open(path: Option<&Path>, handle: Handle) -> anyhow::Result<Self> {
        let path = match path {
            Some(path) if is_alive(path) => {
                bail!("another agent has {}; choose another --control", path.display())
            }
            Some(path) => path.to_owned(),
            None => Self::default_path()?,
        };
        let listener = UnixListener::bind(&path)
            .with_context(|| format!("cannot make the control socket {}", path.display()))?;
        tracing::debug!("the control socket is {}", path.display());
        let socket = Self(path);
        fs::set_permissions(&socket.0, fs::Permissions::from_mode(0o600))?;
        std::thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.incoming().flatten() {
                if let Err(error) = serve(&stream, &handle) {
                    tracing::trace!("a control client went unanswered: {error:#}");
                }
            }
        })?;
        Ok(socket)
    }

    fn default_path() -> anyhow::Result<PathBuf> {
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
        find_agents();
        Ok(folder.join(format!("{}.sock", std::process::id())))
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

fn serve(mut stream: &UnixStream, handle: &Handle) -> anyhow::Result<()> {
    // The socket's mode is set only after it exists, so the caller is checked as well.
    let caller = rustix::net::sockopt::socket_peercred(stream)?.uid;
    if caller != geteuid() && !caller.is_root() {
        return Ok(());
    }
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let Request { switch } = Request::read(stream)?;
    let switched = switch.map_or(Ok(0), |(flow, on)| handle.switch(&flow, on))?;
    let response = Response { switched, snapshot: handle.status()? };
    Ok(stream.write_all(&serde_json::to_vec(&response)?)?)
}
