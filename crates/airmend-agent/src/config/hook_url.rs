//! The URL of an encoder's HTTP interface.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::error::Error;

/// The placeholders for a rate, each with its unit in bits a second.
const PLACEHOLDERS: [(&str, u64); 2] = [("{bit}", 1), ("{kbit}", 1000)];

/// `http://[USER:PASSWORD@]HOST[:PORT]/PATH`. With `{kbit}` or `{bit}` in its path or query it sets the bit rate, and
/// otherwise it asks for a key frame.
///
/// It is shown without its password and its query, where some cameras want the password. No error quotes it.
#[derive(Clone, PartialEq, Eq)]
pub struct HookUrl {
    /// `USER:PASSWORD`, decoded.
    pub(crate) credentials: Option<Vec<u8>>,
    /// The host and any port, as written.
    pub(crate) authority: String,
    pub(crate) host: String,
    pub(crate) port: u16,
    /// The path and the query.
    pub(crate) template: String,
}

impl HookUrl {
    pub(crate) fn sets_bitrate(&self) -> bool {
        PLACEHOLDERS.iter().any(|(placeholder, _)| self.template.contains(placeholder))
    }

    /// The path and the query that ask for this rate.
    pub(crate) fn target(&self, bits_per_second: u64) -> String {
        PLACEHOLDERS.iter().fold(self.template.clone(), |target, (placeholder, unit)| {
            target.replace(placeholder, &(bits_per_second / unit).to_string())
        })
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let rest = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => rest,
            Some((scheme, _)) if scheme.eq_ignore_ascii_case("https") => {
                return Err("airmend has no TLS; use http://, or exec= with a program that speaks https");
            }
            _ => return Err("the URL must start with http://"),
        };
        if !rest.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#') {
            return Err("percent-encode a space, a # or a character beyond ASCII, as in %20");
        }
        let (authority, template) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        // Otherwise a password with a slash in it would be shown as the host and the path.
        if template.contains('@') {
            return Err("write a / or ? in the password as %2F or %3F, and an @ after the host as %40");
        }
        let (user_info, authority) = match authority.rsplit_once('@') {
            Some((user_info, authority)) => (Some(user_info), authority),
            None => (None, authority),
        };
        let (host, port) = split_authority(authority)?;
        let url = Self {
            credentials: user_info.map(decode_credentials),
            authority: authority.into(),
            host: host.into(),
            port,
            template: format!("/{}", template.strip_prefix('/').unwrap_or(template)),
        };
        if url.target(0).contains(['{', '}']) {
            return Err("the only placeholders are {kbit} and {bit}; write other braces as %7B and %7D");
        }
        Ok(url)
    }
}

fn split_authority(authority: &str) -> Result<(&str, u16), &'static str> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !authority.ends_with(']') => (host, port),
        _ => (authority, "80"),
    };
    let port = port.parse().ok().filter(|&port| port != 0).ok_or("the port must be from 1 to 65535")?;
    let is_name =
        |host: &str| host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) if address.parse::<Ipv6Addr>().is_ok() => Ok((address, port)),
        None if !host.is_empty() && is_name(host) => Ok((host, port)),
        _ => Err("the URL needs a host, such as camera.lan, 192.0.2.7 or [2001:db8::7]"),
    }
}

/// RFC 7617 wants the colon even with no password.
fn decode_credentials(user_info: &str) -> Vec<u8> {
    let (user, password) = user_info.split_once(':').unwrap_or((user_info, ""));
    percent_decode_str(user).chain(*b":").chain(percent_decode_str(password)).collect()
}

impl FromStr for HookUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text).map_err(|cause| Error::Config(format!("--encoder http=URL: {cause}")))
    }
}

impl fmt::Display for HookUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.template.split('?').next().unwrap_or_default();
        write!(formatter, "http://{}{path}", self.authority)
    }
}

impl fmt::Debug for HookUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_cut_into_its_parts() {
        let url: HookUrl = "http://root:p%2Fs@s@[::1]:8080/set?k={kbit}&b={bit}".parse().unwrap();
        assert_eq!(url.credentials.as_deref(), Some(&b"root:p/s@s"[..]));
        assert_eq!((url.host.as_str(), url.port), ("::1", 8080));
        assert_eq!(url.target(1_234_567), "/set?k=1234&b=1234567");
        assert_eq!(format!("{url} {url:?}"), "http://[::1]:8080/set http://[::1]:8080/set");
        assert!(url.sets_bitrate());

        let url: HookUrl = "HTTP://admin@camera.lan?idr".parse().unwrap();
        assert_eq!(url.credentials.as_deref(), Some(&b"admin:"[..]));
        assert_eq!((url.port, url.template.as_str()), (80, "/?idr"));
        assert!(!url.sets_bitrate());
    }

    #[test]
    fn a_mistake_is_named_and_the_password_is_not() {
        for (text, cause) in [
            ("https://root:secret@camera/", "no TLS"),
            ("root:secret@camera/", "start with http://"),
            ("http://root:secret@camera/a\r\nHost: b", "percent-encode"),
            ("http://root:1/secret@camera/", "%2F"),
            ("http://root:secret/", "port"),
            ("http://root:secret@camera:0/", "port"),
            ("http://root:secret@/", "needs a host"),
            ("http://root:secret@{kbit}/", "needs a host"),
            ("http://root:secret@camera/{kbps}", "placeholders"),
        ] {
            let error = text.parse::<HookUrl>().unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{text}: {error}");
        }
    }
}
