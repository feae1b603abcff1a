//! The multicast groups that programs on this host have joined.

use std::fs;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

/// The kernel tells of no change, so its lists are read again after this long.
const CACHE_LIFETIME: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Groups {
    joined: Vec<(u32, IpAddr)>,
    read_at: Option<Instant>,
}

impl Groups {
    pub fn is_joined(&mut self, interface: u32, group: IpAddr) -> bool {
        if self.read_at.is_none_or(|at| at.elapsed() > CACHE_LIFETIME) {
            let [ipv4, ipv6] = ["igmp", "igmp6"]
                .map(|list| fs::read_to_string(format!("/proc/self/net/{list}")).unwrap_or_default());
            self.joined = ipv4_groups(&ipv4).chain(ipv6_groups(&ipv6)).collect();
            self.read_at = Some(Instant::now());
        }
        self.joined.contains(&(interface, group))
    }
}

/// Each interface has a line that starts with its index, and then an indented line for each group.
pub(crate) fn ipv4_groups(list: &str) -> impl Iterator<Item = (u32, IpAddr)> {
    let mut interface = None;
    list.lines().filter_map(move |line| {
        let word = line.split_whitespace().next()?;
        if !line.starts_with('\t') {
            interface = word.parse().ok();
            return None;
        }
        Some((interface?, u32::from_str_radix(word, 16).ok()?.to_ne_bytes().into()))
    })
}

/// Each line starts with an interface's index and name, and a group.
pub(crate) fn ipv6_groups(list: &str) -> impl Iterator<Item = (u32, IpAddr)> {
    list.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        let (interface, group) = (words.next()?.parse().ok()?, words.nth(1)?);
        Some((interface, Ipv6Addr::from_bits(u128::from_str_radix(group, 16).ok()?).into()))
    })
}
