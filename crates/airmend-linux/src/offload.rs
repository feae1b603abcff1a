//! Switches off the offloads that make one packet of several UDP datagrams. The numbers are those of `ethtool_netlink.h`.

use std::ffi::CStr;
use std::io;

use netlink_packet_core::NLA_F_NESTED;

use crate::netlink::{Attributes, Netlink, Request, write_attribute};

const FEATURES_SET: u8 = 12;

const HEADER: u16 = 1;
const WANTED: u16 = 3;
const ACTIVE: u16 = 4;
const DEVICE_INDEX: u16 = 1;

const BITS: u16 = 3;
const BIT: u16 = 1;
const BIT_NAME: u16 = 2;
const BIT_VALUE: u16 = 3;

/// A feature of a device, by the name that `ethtool` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offload(pub &'static CStr);

impl Offload {
    /// With these off, the kernel cuts a sender's large packets up before a tap sees them.
    pub const SEGMENTING: [Self; 2] = [Self(c"tx-udp-segmentation"), Self(c"tx-gso-list")];

    /// With these off, it leaves apart the datagrams that it receives for forwarding.
    pub const MERGING: [Self; 2] = [Self(c"rx-gro-list"), Self(c"rx-udp-gro-forwarding")];

    /// Returns whether that has changed anything.
    fn set(self, interface: u32, is_on: bool) -> io::Result<bool> {
        let attribute = |kind, value: &[u8]| {
            let mut bytes = Vec::new();
            write_attribute(&mut bytes, kind, value);
            bytes
        };
        let mut bit = attribute(BIT_NAME, self.0.to_bytes_with_nul());
        if is_on {
            write_attribute(&mut bit, BIT_VALUE, &[]);
        }
        let wanted = attribute(BITS | NLA_F_NESTED, &attribute(BIT | NLA_F_NESTED, &bit));
        let device = attribute(DEVICE_INDEX, &interface.to_ne_bytes());
        let attributes = [(HEADER | NLA_F_NESTED, &device[..]), (WANTED | NLA_F_NESTED, &wanted)];

        let (mut netlink, kind) = Netlink::open_generic(c"ethtool")?;
        let mut has_changed = false;
        netlink.query(
            Request { kind, header: &[FEATURES_SET, 1, 0, 0], attributes: &attributes },
            |reply| {
                has_changed = Attributes::after(4, reply)
                    .nested(ACTIVE)
                    .and_then(|changed| changed.nested(BITS)?.get(BIT))
                    .is_some();
            },
        )?;
        Ok(has_changed)
    }
}

/// The offloads that we have switched off. They come back on when it is dropped.
#[derive(Debug, Default)]
pub struct SuspendedOffloads(Vec<(u32, Offload)>);

impl SuspendedOffloads {
    /// Switches these off on the interface with this index, and returns whether any was on. It needs `CAP_NET_ADMIN`.
    pub fn add(&mut self, interface: u32, offloads: &[Offload]) -> bool {
        let before = self.0.len();
        // A device that cannot change a feature refuses the request, so each has its own.
        let were_on = offloads.iter().filter(|offload| offload.set(interface, false).unwrap_or(false));
        self.0.extend(were_on.map(|&offload| (interface, offload)));
        self.0.len() > before
    }
}

impl Drop for SuspendedOffloads {
    fn drop(&mut self) {
        for &(interface, offload) in &self.0 {
            // The interface may be gone.
            _ = offload.set(interface, true);
        }
    }
}
