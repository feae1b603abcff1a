//! Word from the kernel that the rules of nftables have changed. Today's iptables keeps its rules there too.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use crate::netlink::Netlink;

/// `NFNLGRP_NFTABLES`.
const NFTABLES_GROUP: u32 = 7;

/// Becomes readable at each change, our own included. It needs `CAP_NET_ADMIN`.
#[derive(Debug)]
pub struct RuleWatch {
    netlink: Netlink,
    buffer: Vec<u8>,
}

impl RuleWatch {
    /// Starts listening.
    pub fn open() -> io::Result<Self> {
        let netlink = Netlink::open(libc::NETLINK_NETFILTER)?;
        netlink.subscribe(NFTABLES_GROUP)?;
        Ok(Self { netlink, buffer: Vec::new() })
    }

    /// Reads off the word so far.
    pub fn clear(&mut self) {
        while self.netlink.receive(&mut self.buffer, libc::MSG_DONTWAIT).is_ok() {}
    }
}

impl AsFd for RuleWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.netlink.as_fd()
    }
}
