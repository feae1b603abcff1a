//! The control socket as a TCP port on loopback. A file in the user's profile holds the port and its password, so
//! only those who can read that file are served.

use std::fs::{self, File};
use std::io::{self, Read, Write};
pub use std::net::TcpStream as Stream;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;

use crate::secret;

/// The file is these words, the port and the password, parted by spaces.
const HEADING: &str = "airmend control ";

/// A client sends the password as soon as it has connected. One that does not holds the others up for this long.
const PASSWORD_TIMEOUT: Duration = Duration::from_millis(500);

fn own_folder() -> PathBuf {
    std::env::var_os("LOCALAPPDATA").map_or_else(std::env::temp_dir, PathBuf::from).join("airmend")
}

/// The folders to look for agents in.
pub fn folders() -> Vec<PathBuf> {
    vec![own_folder()]
}

pub fn make_own_folder() -> anyhow::Result<PathBuf> {
    let folder = own_folder();
    fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
    Ok(folder)
}

/// Whether an agent listens there. A file that a killed one left is removed.
pub fn is_alive(path: &Path) -> bool {
    let connection = connect(path);
    if connection.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
        _ = fs::remove_file(path);
    }
    connection.is_ok()
}

pub fn connect(path: &Path) -> io::Result<Stream> {
    let text = airmend_agent::read_text(path)?;
    let (port, password) = text
        .strip_prefix(HEADING)
        .and_then(|rest| rest.split_once(' '))
        .and_then(|(port, password)| Some((port.parse().ok()?, password)))
        .ok_or_else(|| io::Error::other("no agent has written that file"))?;
    let mut stream = Stream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.write_all(password.as_bytes())?;
    Ok(stream)
}

pub struct Listener {
    listener: TcpListener,
    password: String,
}

impl Listener {
    pub fn bind(path: &Path) -> anyhow::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let password = secret::generate()?;
        let text = format!("{HEADING}{} {password}", listener.local_addr()?.port());
        File::create_new(path)?.write_all(text.as_bytes())?;
        Ok(Self { listener, password })
    }

    pub fn clients(&self) -> impl Iterator<Item = Stream> {
        self.listener
            .incoming()
            .filter_map(super::accepted)
            .filter(|client| self.knows_password(client).unwrap_or(false))
    }

    fn knows_password(&self, mut client: &Stream) -> io::Result<bool> {
        let mut given = vec![0; self.password.len()];
        client.set_read_timeout(Some(PASSWORD_TIMEOUT))?;
        client.read_exact(&mut given)?;
        Ok(constant_time_eq::constant_time_eq(&given, self.password.as_bytes()))
    }
}
