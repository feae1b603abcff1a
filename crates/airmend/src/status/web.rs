//! Serves the page, the metrics and the JSON over HTTP. It only reads, and no client's pace reaches the event loop.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use airmend_agent::Handle;
use airmend_agent::status::Snapshot;
use anyhow::Context;

use super::metrics;
use super::page::page;

/// Clients at once. More are turned away.
const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: usize = 8192;

/// The whole of an exchange must fit in this.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);

/// However often clients ask, the event loop makes a snapshot no more often than this.
const SNAPSHOT_LIFETIME: Duration = Duration::from_millis(100);

struct Response {
    status: &'static str,
    content_type: &'static str,
    body: String,
}

impl Response {
    fn ok(content_type: &'static str, body: String) -> Self {
        Self { status: "200 OK", content_type, body }
    }

    fn error(status: &'static str, cause: &str) -> Self {
        Self { status, content_type: "text/plain", body: format!("{cause}\n") }
    }
}

struct Cached {
    taken: Instant,
    snapshot: Snapshot,
}

struct Site {
    handle: Handle,
    cached: Option<Cached>,
}

impl Site {
    fn respond(&mut self, method: &str, path: &str) -> Response {
        if !["GET", "HEAD"].contains(&method) {
            return Response::error("405 Method Not Allowed", "this server only reads");
        }
        if self.cached.as_ref().is_none_or(|cached| cached.taken.elapsed() >= SNAPSHOT_LIFETIME) {
            let taken = Instant::now();
            self.cached = self.handle.status().ok().map(|snapshot| Cached { taken, snapshot });
        }
        let Some(Cached { snapshot, .. }) = &self.cached else {
            return Response::error("503 Service Unavailable", "stopping");
        };
        match path.split('?').next() {
            Some("/") => {
                Response::ok("text/html", page(snapshot, &self.handle.history().unwrap_or_default()))
            }
            Some("/metrics") => Response::ok("text/plain; version=0.0.4", metrics::render(snapshot)),
            Some("/status.json") => {
                Response::ok("application/json", serde_json::to_string(snapshot).unwrap_or_default())
            }
            _ => Response::error("404 Not Found", "there are /, /metrics and /status.json"),
        }
    }
}

/// Starts serving, and returns where.
pub fn open(address: SocketAddr, handle: Handle) -> anyhow::Result<SocketAddr> {
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot serve the status on {address}"))?;
    let bound = listener.local_addr()?;
    let site = Arc::new(Mutex::new(Site { handle, cached: None }));
    std::thread::Builder::new().name("status".into()).spawn(move || {
        for client in listener.incoming() {
            let site = Arc::clone(&site);
            match client {
                Ok(client) if Arc::strong_count(&site) <= MAX_CLIENTS + 1 => {
                    _ = std::thread::Builder::new().spawn(move || serve(client, &site))
                }
                Ok(_) => {}
                // Out of descriptors, most likely. Trying again at once would spin.
                Err(_) => std::thread::sleep(SNAPSHOT_LIFETIME),
            }
        }
    })?;
    Ok(bound)
}

/// The method and the path, unless the client sends something else, too much or too little.
pub fn read_request(
    mut read: impl FnMut(&mut [u8]) -> io::Result<usize>,
) -> io::Result<Option<(String, String)>> {
    let mut bytes = [0; MAX_REQUEST];
    let mut len = 0;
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
    let deadline = Instant::now() + EXCHANGE_TIMEOUT;
    // A timeout of zero is an error, which ends the exchange.
    let time_left = || Some(deadline.saturating_duration_since(Instant::now()));
    let request = read_request(|space| {
        client.set_read_timeout(time_left())?;
        client.read(space)
    })?;
    let Response { status, content_type, body } = match &request {
        Some((method, path)) => site.lock().unwrap_or_else(PoisonError::into_inner).respond(method, path),
        None => Response::error("400 Bad Request", "this is no HTTP request of at most 8 KiB"),
    };
    let has_body = request.is_none_or(|(method, _)| method != "HEAD");
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}; charset=utf-8\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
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
