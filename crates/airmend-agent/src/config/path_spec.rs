//! A further path as users write it.

use std::net::Ipv4Addr;
use std::str::FromStr;

use airmend_core::PathRole;

use super::address::Address;
use super::roles::FurtherPath;
use crate::error::Error;

/// `ADDR[,iface=IF][,role=backup|share|copy]`: a [`FurtherPath`] whose host has not been looked up.
#[derive(Clone, Debug, PartialEq)]
pub struct PathSpec {
    /// The `repair` agent, as it is reached this way.
    pub to: Address,
    interface: Option<String>,
    role: Option<PathRole>,
}

impl FromStr for PathSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim);
        let mut path = Self { to: parts.next().unwrap_or_default().parse()?, interface: None, role: None };
        for part in parts {
            let is_repeated = match part.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
                Some(("iface", name)) if !name.is_empty() => path.interface.replace(name.into()).is_some(),
                Some(("role", name)) => path.role.replace(Self::role(name)?).is_some(),
                _ => return Err(format!("'{part}' is neither iface=IF nor role=backup, share or copy")),
            };
            if is_repeated {
                return Err(format!("'{part}' sets what has been set before"));
            }
        }
        Ok(path)
    }
}

impl PathSpec {
    /// The role with this name, in either case.
    pub fn role(name: &str) -> Result<PathRole, String> {
        let found = PathRole::ALL.iter().find(|role| role.name().eq_ignore_ascii_case(name));
        found.copied().ok_or(format!("'{name}' is no role; write backup, share or copy"))
    }

    /// Looks up its host. If that cannot be found now, the path keeps its place among the others, and is down.
    pub fn resolve(&self) -> Result<FurtherPath, Error> {
        let mut path = match self.to.resolve() {
            Err(Error::UnknownHost(_)) => FurtherPath {
                unknown_host: Some(self.to.clone()),
                ..FurtherPath::new((Ipv4Addr::UNSPECIFIED, 0).into())
            },
            found => FurtherPath::new(found?),
        };
        path.interface = self.interface.clone();
        path.role = self.role.unwrap_or_default();
        Ok(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_an_address_and_then_its_settings_once_each() {
        let path =
            "[2001:db8::7]:5002, role = Share, iface=wwan0".parse::<PathSpec>().unwrap().resolve().unwrap();
        assert_eq!(
            (path.to.port(), path.interface.as_deref(), path.role),
            (5002, Some("wwan0"), PathRole::Share)
        );
        for (text, named) in [
            ("iface=wwan0", "HOST:PORT"),
            ("a:1,role=spare", "'spare' is no role"),
            ("a:1,wwan0", "'wwan0' is neither"),
            ("a:1,iface=", "'iface=' is neither"),
            ("a:1,role=copy,role=share", "set before"),
        ] {
            assert!(text.parse::<PathSpec>().unwrap_err().contains(named), "{text}");
        }
    }
}
