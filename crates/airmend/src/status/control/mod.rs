//! The socket through which `airmend status` reaches a running agent. Only its owner can use it.

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod socket;

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use airmend_agent::Handle;
use airmend_agent::status::{History, Snapshot};
use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

use self::socket::{Listener, Stream, is_alive};

/// How long either end waits for the other to read or write.
const TIMEOUT: Duration = Duration::from_secs(2);

/// One line of JSON from the client. An empty object only asks for the status.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    /// A flow's name or either of its addresses, and whether to switch it on.
    pub switch: Option<(String, bool)>,
    /// Whether the history is wanted too.
    pub history: bool,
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
    pub history: History,
}

/// The sockets of the agents that this user can reach. Those that a killed agent left are removed.
pub fn find_agents() -> Vec<PathBuf> {
    let mut paths: Vec<_> = socket::folders()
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

pub fn query(path: &Path, request: &Request) -> anyhow::Result<Response> {
    let exchange = || {
        let mut stream = socket::connect(path)?;
        stream.set_read_timeout(Some(2 * TIMEOUT))?;
        writeln!(stream, "{}", serde_json::to_string(request)?)?;
        serde_json::from_reader(BufReader::new(stream)).map_err(|error| match error.io_error_kind() {
            Some(io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) => {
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
        let listener = Listener::bind(&path)
            .with_context(|| format!("cannot make the control socket {}", path.display()))?;
        tracing::debug!("the control socket is {}", path.display());
        let socket = Self(path);
        std::thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.clients() {
                if let Err(error) = serve(&stream, &handle) {
                    tracing::trace!("a control client went unanswered: {error:#}");
                }
            }
        })?;
        Ok(socket)
    }

    fn default_path() -> anyhow::Result<PathBuf> {
        let folder = socket::make_own_folder()?;
        find_agents();
        Ok(folder.join(format!("{}.sock", std::process::id())))
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

fn serve(mut stream: &Stream, handle: &Handle) -> anyhow::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let mut client = BufReader::new(stream);
    // Each agent that starts connects to see whether this one is alive, and asks nothing.
    if client.fill_buf()?.is_empty() {
        return Ok(());
    }
    let Request { switch, history } = Request::read(client)?;
    let switched = switch.map_or(Ok(0), |(flow, on)| handle.switch(&flow, on))?;
    let history = if history { handle.history()? } else { History::default() };
    let response = Response { switched, snapshot: handle.status()?, history };
    Ok(stream.write_all(&serde_json::to_vec(&response)?)?)
}

/// A client, or a pause. A listener that fails is most likely out of descriptors, and trying again at once would spin.
fn accepted<T>(client: std::io::Result<T>) -> Option<T> {
    client.inspect_err(|_| std::thread::sleep(std::time::Duration::from_millis(500))).ok()
}
