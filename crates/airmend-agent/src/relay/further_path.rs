//! The port by which a relay's flow takes a further path.

use std::io;
use std::time::Duration;

use airmend_core::{Datagram, Time};
use airmend_net::{UdpPort, interface_index};

use crate::config::FurtherPath;
use crate::error::Error;

/// An interface that is made anew has another index, so its name is looked up this often while there is traffic.
const LOOKUP_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct PathPort {
    pub port: UdpPort,
    path: FurtherPath,
    next_lookup: Time,
    /// Why nothing can be sent on it.
    obstacle: Option<String>,
}

impl PathPort {
    /// It opens even if its interface is absent.
    pub fn open(path: &FurtherPath) -> Result<Self, Error> {
        let port = UdpPort::towards(path.to);
        let port = port.map_err(Error::context(format_args!("cannot open a socket towards {}", path.to)))?;
        let obstacle = (!path.is_found()).then(|| "its host cannot be found".into());
        Ok(Self { port, path: path.clone(), next_lookup: Time::ZERO, obstacle })
    }

    pub fn name(&self) -> String {
        let to = self.path.unknown_host.as_ref().map_or(self.path.to.to_string(), ToString::to_string);
        match &self.path.interface {
            Some(interface) => format!("{to} by {interface}"),
            None => to,
        }
    }

    /// What this host knows of why the path is down.
    pub fn fault(&self) -> Option<String> {
        let last_error = self.port.stats().last_error.map(io::Error::from_raw_os_error);
        self.obstacle.clone().or(last_error.map(|error| format!("the last send error was: {error}")))
    }

    /// Without its interface the datagram is dropped, since the routes would send it another way.
    pub fn queue(&mut self, now: Time, datagram: Datagram<'_>) {
        if let Some(name) =
            self.path.interface.as_ref().filter(|_| self.path.is_found() && now >= self.next_lookup)
        {
            self.next_lookup = now + LOOKUP_INTERVAL;
            self.obstacle = match interface_index(name) {
                Ok(index) => {
                    self.port.send_by(index).err().map(|error| format!("cannot send by {name}: {error}"))
                }
                Err(_) => Some(format!("there is no interface {name}")),
            };
        }
        if self.obstacle.is_none() {
            self.port.queue(datagram.bytes, datagram.class, self.path.to.into());
        }
    }
}
