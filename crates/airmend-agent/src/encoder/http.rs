//! Orders as HTTP requests.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::order::{ORDER_TIMEOUT, Order, Transport};
use crate::config::HookUrl;

/// The most of an answer that is read. Common servers allow a request's head the same.
const MAX_HEAD_BYTES: usize = 8192;
const MAX_HEADERS: usize = 100;

/// One GET for each order, on a connection of its own. It follows no redirect, so the password goes nowhere else.
pub(super) struct HttpTransport(pub HookUrl);

impl HttpTransport {
    fn request(&self, order: Order) -> String {
        let url = &self.0;
        let target = match order {
            Order::Bitrate(rate) => url.target(rate),
            Order::KeyFrame => url.template.clone(),
        };
        let mut head = format!("GET {target} HTTP/1.1\r\nHost: {}\r\n", url.authority);
        if let Some(credentials) = &url.credentials {
            head += &format!("Authorization: Basic {}\r\n", BASE64_STANDARD.encode(credentials));
        }
        head + "User-Agent: airmend\r\nConnection: close\r\n\r\n"
    }

    fn connect(&self, deadline: Instant) -> io::Result<TcpStream> {
        let mut failure = io::Error::other("the host has no address");
        for address in (self.0.host.as_str(), self.0.port).to_socket_addrs()? {
            match TcpStream::connect_timeout(&address, time_left(deadline)?) {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn get(&self, order: Order) -> io::Result<u16> {
        let deadline = Instant::now() + ORDER_TIMEOUT;
        let mut stream = self.connect(deadline)?;
        stream.set_write_timeout(Some(time_left(deadline)?))?;
        stream.write_all(self.request(order).as_bytes())?;
        read_status(&mut stream, deadline)
    }
}

impl Transport for HttpTransport {
    fn takes(&self, order: Order) -> bool {
        matches!(order, Order::Bitrate(_)) == self.0.sets_bitrate()
    }

    fn send(&mut self, order: Order, _: Option<u32>) -> io::Result<()> {
        let cause = match self.get(order) {
            Ok(200..=299) => return Ok(()),
            Ok(status @ 300..=399) => format!("HTTP status {status}; give the URL that it redirects to"),
            Ok(status @ (401 | 403)) => format!("HTTP status {status}; check USER:PASSWORD@ in the URL"),
            Ok(status) => format!("HTTP status {status}"),
            Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock) => {
                format!("no answer within {ORDER_TIMEOUT:?}")
            }
            Err(error) => return Err(error),
        };
        Err(io::Error::other(cause))
    }
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
}

/// Reads the head of the answer, and no more.
fn read_status(stream: &mut TcpStream, deadline: Instant) -> io::Result<u16> {
    let mut head = [0; MAX_HEAD_BYTES];
    let mut len = 0;
    loop {
        stream.set_read_timeout(Some(time_left(deadline)?))?;
        let read = match stream.read(&mut head[len..]) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read?,
        };
        len += read;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        let is_partial = response.parse(&head[..len]).is_ok_and(|status| status.is_partial());
        if !is_partial || read == 0 || len == head.len() {
            // Cameras' servers are sloppy, so a sound status line is enough.
            return response.code.ok_or_else(|| io::Error::other("it gave no HTTP answer"));
        }
    }
}
