//! Serves the page, the metrics and the JSON over HTTP. It only reads, and no client's pace reaches the event loop.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;

use super::page::History;
use super::{Snapshot, metrics};
use crate::engine::Remote;

/// Clients at once. More are turned away.
const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: usize = 8192;

/// The whole of an exchange must fit in this.
const PATIENCE: Duration = Duration::from_secs(5);

/// However often clients ask, the event loop makes a snapshot no more often than this.
const FRESHNESS: Duration = Duration::from_millis(100);

struct Site {
    remote: Remote,
    latest: Option<(Instant, Snapshot)>,
    history: History,
}

impl Site {
    /// The status, the type and the body.
    fn answer(&mut self, method: &str, path: &str) -> (&'static str, &'static str, String) {
        if !["GET", "HEAD"].contains(&method) {
            return ("405 Method Not Allowed", "text/plain", "this server only reads\n".into());
        }
        let fresh = self.latest.take().filter(|(at, _)| at.elapsed() < FRESHNESS);
        self.latest = fresh.or_else(|| Some((Instant::now(), self.remote.call(|engine| engine.snapshot())?)));
        let Some((_, snapshot)) = &self.latest else {
            return ("503 Service Unavailable", "text/plain", "stopping\n".into());
        };
        match path.split('?').next() {
            Some("/") => ("200 OK", "text/html", self.history.page(snapshot)),
            Some("/metrics") => ("200 OK", "text/plain; version=0.0.4", metrics::render(snapshot)),
            Some("/status.json") => {
                ("200 OK", "application/json", serde_json::to_string(snapshot).unwrap_or_default())
            }
            _ => ("404 Not Found", "text/plain", "there are /, /metrics and /status.json\n".into()),
        }
    }
}

/// Starts serving, and returns where.
pub fn open(address: SocketAddr, remote: Remote) -> anyhow::Result<SocketAddr> {
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot serve the status on {address}"))?;
    let (bound, site) = (
        listener.local_addr()?,
        Arc::new(Mutex::new(Site { remote, latest: None, history: History::default() })),
    );
    std::thread::Builder::new().name("status".into()).spawn(move || {
        for client in listener.incoming() {
            let site = Arc::clone(&site);
            match client {
                Ok(client) if Arc::strong_count(&site) <= MAX_CLIENTS + 1 => {
                    _ = std::thread::Builder::new().spawn(move || serve(client, &site))
                }
                Ok(_) => {}
                // Out of descriptors, most likely. Trying again at once would spin.
                Err(_) => std::thread::sleep(FRESHNESS),
            }
        }
    })?;
    Ok(bound)
}

/// The method and the path, unless the client sends something else, too much or too little.
pub fn read_request(
    mut read: impl FnMut(&mut [u8]) -> io::Result<usize>,
) -> io::Result<Option<(String, String)>> {
    let (mut bytes, mut len) = ([0; MAX_REQUEST], 0);
    loop {
        let count = read(&mut bytes[len..])?;
        len += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&bytes[..len]), request.method.zip(request.path)) {
            (Ok(httparse::Status::Complete(_)), Some((method, path))) => {
                return Ok(Some((method.into(), path.into())));
            }
            (Ok(_), _) if count > 0 => {}
            _ => return Ok(None),
        }
    }
}

fn serve(mut client: TcpStream, site: &Mutex<Site>) -> io::Result<()> {
    let deadline = Instant::now() + PATIENCE;
    // A timeout of zero is an error, which ends the exchange.
    let time_left = || Some(deadline.saturating_duration_since(Instant::now()));
    let request = read_request(|space| {
        client.set_read_timeout(time_left())?;
        client.read(space)
    })?;
    let (status, kind, body) = match &request {
        Some((method, path)) => site.lock().unwrap_or_else(PoisonError::into_inner).answer(method, path),
        None => ("400 Bad Request", "text/plain", "this is no HTTP request of at most 8 KiB\n".into()),
    };
    let has_body = request.is_none_or(|(method, _)| method != "HEAD");
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
         Cache-Control: no-store\r\nContent-Security-Policy: default-src 'none'; style-src 'unsafe-inline'\r\n\
         X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if has_body { &body } else { "" }
    );
    let mut rest = response.as_bytes();
    while !rest.is_empty() {
        client.set_write_timeout(time_left())?;
        rest = &rest[client.write(rest)?..];
    }
    Ok(())
}
