//! Orders as HTTP requests.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http_auth::{ChallengeParser, DigestClient, PasswordParams};

use super::order::{ORDER_TIMEOUT, Order, Transport};
use crate::config::HookUrl;

/// The most of an answer that is read. Common servers allow a request's head the same.
const MAX_HEAD_BYTES: usize = 8192;
const MAX_HEADERS: usize = 100;

/// One GET for each order, on a connection of its own. It follows no redirect, so the password goes nowhere else.
pub(super) struct HttpTransport {
    url: HookUrl,
    login: Login,
}

/// How the password goes to the camera.
enum Login {
    /// Not at all, until the camera has asked for it and so has shown whether it takes Digest.
    Unasked,
    Basic,
    /// RFC 7616. From then on it never goes in the clear.
    Digest(Box<DigestClient>),
}

/// What matters of an answer.
struct Answer {
    status: u16,
    challenge: Option<DigestClient>,
}

impl HttpTransport {
    pub fn new(url: HookUrl) -> Self {
        Self { url, login: Login::Unasked }
    }

    fn request(&mut self, order: Order) -> io::Result<String> {
        let url = &self.url;
        let target = match order {
            Order::Bitrate(rate) => url.target(rate),
            Order::KeyFrame => url.template.clone(),
        };
        let mut head = format!("GET {target} HTTP/1.1\r\nHost: {}\r\n", url.authority);
        if let Some(credentials) = &url.credentials {
            let text = String::from_utf8_lossy(credentials);
            let (username, password) = text.split_once(':').unwrap_or_default();
            let login = PasswordParams { username, password, uri: &target, method: "GET", body: Some(&[]) };
            match &mut self.login {
                Login::Unasked => {}
                Login::Basic => {
                    head += &format!("Authorization: Basic {}\r\n", BASE64_STANDARD.encode(credentials))
                }
                Login::Digest(digest) => {
                    head +=
                        &format!("Authorization: {}\r\n", digest.respond(&login).map_err(io::Error::other)?)
                }
            }
        }
        Ok(head + "User-Agent: airmend\r\nConnection: close\r\n\r\n")
    }

    fn connect(&self, deadline: Instant) -> io::Result<TcpStream> {
        let mut failure = io::Error::other("the host has no address");
        for address in (self.url.host.as_str(), self.url.port).to_socket_addrs()? {
            match TcpStream::connect_timeout(&address, time_left(deadline)?) {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn get(&mut self, order: Order) -> io::Result<u16> {
        let deadline = Instant::now() + ORDER_TIMEOUT;
        let answer = self.exchange(order, deadline)?;
        if !matches!(answer.status, 401 | 403) || self.url.credentials.is_none() {
            return Ok(answer.status);
        }
        self.login = match (answer.challenge, &self.login) {
            (Some(challenge), _) => Login::Digest(challenge.into()),
            (None, Login::Unasked) => Login::Basic,
            (None, _) => return Ok(answer.status),
        };
        Ok(self.exchange(order, deadline)?.status)
    }

    fn exchange(&mut self, order: Order, deadline: Instant) -> io::Result<Answer> {
        let mut stream = self.connect(deadline)?;
        stream.set_write_timeout(Some(time_left(deadline)?))?;
        stream.write_all(self.request(order)?.as_bytes())?;
        read_answer(&mut stream, deadline)
    }
}

impl Transport for HttpTransport {
    fn takes(&self, order: Order) -> bool {
        matches!(order, Order::Bitrate(_)) == self.url.sets_bitrate()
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
fn read_answer(stream: &mut TcpStream, deadline: Instant) -> io::Result<Answer> {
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
            let status = response.code.ok_or_else(|| io::Error::other("it gave no HTTP answer"))?;
            return Ok(Answer { status, challenge: response.headers.iter().find_map(digest_challenge) });
        }
    }
}

fn digest_challenge(header: &httparse::Header<'_>) -> Option<DigestClient> {
    let value =
        str::from_utf8(header.value).ok().filter(|_| header.name.eq_ignore_ascii_case("WWW-Authenticate"))?;
    ChallengeParser::new(value).find_map(|challenge| DigestClient::try_from(&challenge.ok()?).ok())
}
