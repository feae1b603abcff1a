//! Which program on this host has a socket.

use std::fs;
use std::net::{SocketAddr, UdpSocket};

/// The name of the process that has the UDP socket at this address, as `ps -e` shows it: at most 15 bytes.
///
/// It searches `/proc`, which is slow, and sees other users' processes only with privilege.
pub fn owner_of(address: SocketAddr) -> Option<String> {
    if UdpSocket::bind((address.ip(), 0)).is_err() {
        return None;
    }
    let tables = ["udp", "udp6"]
        .map(|table| fs::read_to_string(format!("/proc/self/net/{table}")).unwrap_or_default());
    let links: Vec<_> = tables.iter().flat_map(|table| sockets_on(address.port(), table)).collect();
    let has_socket = |process: &fs::DirEntry| {
        let descriptors = fs::read_dir(process.path().join("fd")).into_iter().flatten().flatten();
        descriptors
            .filter_map(|entry| fs::read_link(entry.path()).ok())
            .any(|target| links.iter().any(|link| target.as_os_str() == link.as_str()))
    };
    let process = fs::read_dir("/proc").ok().filter(|_| !links.is_empty())?.flatten().find(has_socket)?;
    Some(fs::read_to_string(process.path().join("comm")).ok()?.trim_end().into())
}

/// The sockets on this port in a table of `/proc/net`, named as the links of their descriptors are.
pub(crate) fn sockets_on(port: u16, table: &str) -> impl Iterator<Item = String> {
    let port = format!(":{port:04X}");
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.filter(move |row| row.len() > 9 && row[1].ends_with(&port)).map(|row| format!("socket:[{}]", row[9]))
}
