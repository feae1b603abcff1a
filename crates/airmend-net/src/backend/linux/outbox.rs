//! Sends a batch of datagrams in one system call, and runs of one size as one packet for the kernel to cut.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsRawFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_UDP, c_int};

use crate::datagram::{Peer, PortStats};
use crate::sys::control::{self, Control, Plain, RawAddress};
use crate::sys::sockopt;

/// The most runs sent in one call.
const BATCH: usize = 16;

/// The kernel's limits on one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_RUN_BYTES: usize = 65_000;

/// Larger datagrams may need fragmenting, which segmentation refuses.
const MAX_SEGMENT: usize = 1452;

/// The kernel sets IPv4's "don't fragment" only on a datagram that is sent alone. A router cuts up the others in
/// silence, so one run in this many sends its first alone, to draw the router's word on the path's MTU. It is prime
/// so as not to fall in step with the turns of media and repair.
const MTU_PROBE_EVERY: u8 = 13;

/// Datagrams of one size, but for a shorter last one, that lie together in the buffer.
#[derive(Clone, Copy, Debug)]
struct Run {
    start: usize,
    len: usize,
    segment: usize,
    count: usize,
    class: u8,
    to: Peer,
}

impl Run {
    /// Whether a datagram can go as this run's next segment.
    fn takes(&self, len: usize, class: u8, to: Peer) -> bool {
        let has_room = self.count < MAX_SEGMENTS && self.len + len <= MAX_RUN_BYTES;
        let is_even = self.len == self.count * self.segment;
        let fits = (1..=self.segment).contains(&len);
        has_room && is_even && fits && self.class == class && self.to == to
    }
}

/// What the kernel reads for one run.
#[derive(Debug)]
struct Header {
    address: RawAddress,
    control: Control,
    control_len: usize,
}

#[derive(Debug)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    runs: Vec<Run>,
    headers: Vec<Header>,
    /// The longest datagram that the kernel segments for us. It is zero if it cannot.
    max_segment: usize,
    /// Runs begun since the last MTU probe.
    since_probe: u8,
}

impl Outbox {
    pub fn new(socket: &UdpSocket) -> Self {
        // GSO came with Linux 4.18. Without it datagrams go one by one.
        let has_gso = sockopt::set::<c_int>(socket, SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        Self {
            bytes: Vec::new(),
            runs: Vec::new(),
            headers: Vec::new(),
            max_segment: if has_gso { MAX_SEGMENT } else { 0 },
            since_probe: 0,
        }
    }

    pub fn push(&mut self, socket: &UdpSocket, bytes: &[u8], class: u8, to: Peer, stats: &mut PortStats) {
        let start = self.bytes.len();
        let len = bytes.len();
        self.bytes.extend_from_slice(bytes);
        if !self.extend_run(len, class, to) {
            self.runs.push(Run { start, len, segment: len, count: 1, class, to });
        }
        if self.runs.len() >= BATCH || self.bytes.len() >= MAX_RUN_BYTES {
            self.flush(socket, stats);
        }
    }

    /// Adds a datagram to the last run, if it can go there.
    fn extend_run(&mut self, len: usize, class: u8, to: Peer) -> bool {
        let Some(run) =
            self.runs.last_mut().filter(|run| run.segment <= self.max_segment && run.takes(len, class, to))
        else {
            return false;
        };
        if run.count == 1 {
            self.since_probe = (self.since_probe + 1) % MTU_PROBE_EVERY;
            if self.since_probe == 0 {
                return false;
            }
        }
        run.len += len;
        run.count += 1;
        true
    }

    pub fn flush(&mut self, socket: &UdpSocket, stats: &mut PortStats) {
        let mut done = 0;
        let mut retried = false;
        while let Some(&run) = self.runs.get(done) {
            // Most often there is one run, which is not worth making a whole batch ready for.
            let is_last = done + 1 == self.runs.len();
            let sent = if is_last {
                self.send_from::<1>(socket, done)
            } else {
                self.send_from::<BATCH>(socket, done)
            };
            match sent.map_err(|error| error.raw_os_error().unwrap_or(0)) {
                Ok(sent) => done += sent.max(1),
                Err(libc::EAGAIN | libc::ENOBUFS) => {
                    stats.queue_drops += run.count as u64;
                    done += 1;
                }
                // The error may be the network's answer to an earlier datagram, and say nothing of this one.
                Err(_) if !retried => {
                    retried = true;
                    continue;
                }
                // The datagrams go one by one instead, so that a fault of their own is still counted.
                Err(code @ (libc::EIO | libc::EINVAL | libc::EMSGSIZE)) if run.count > 1 => {
                    // A device that cannot segment says EIO. The others mean that this size is past the path's MTU.
                    self.max_segment = if code == libc::EIO { 0 } else { run.segment - 1 };
                    let single = |start: usize| Run {
                        start,
                        len: run.segment.min(run.start + run.len - start),
                        count: 1,
                        ..run
                    };
                    self.runs.splice(
                        done..=done,
                        (run.start..run.start + run.len).step_by(run.segment).map(single),
                    );
                }
                Err(code) => {
                    stats.send_errors += run.count as u64;
                    stats.last_error = Some(code);
                    done += 1;
                }
            }
            retried = false;
        }
        self.runs.clear();
        self.bytes.clear();
    }

    /// Sends up to `MOST` runs from `first` on, and returns how many went.
    fn send_from<const MOST: usize>(&mut self, socket: &UdpSocket, first: usize) -> io::Result<usize> {
        let runs = &self.runs[first..self.runs.len().min(first + MOST)];
        self.headers.clear();
        self.headers.extend(runs.iter().map(Header::new));
        let mut data = [libc::iovec::zeroed(); MOST];
        let mut messages = [libc::mmsghdr::zeroed(); MOST];
        for (((run, header), data), message) in
            runs.iter().zip(&mut self.headers).zip(&mut data).zip(&mut messages)
        {
            *data = libc::iovec {
                iov_base: self.bytes[run.start..].as_ptr().cast_mut().cast(),
                iov_len: run.len,
            };
            *message = control::message(&mut header.address, data, &mut header.control, header.control_len);
        }
        // SAFETY: each of the first `runs.len()` messages points at buffers that outlive the call, which only reads them.
        let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), messages.as_mut_ptr(), runs.len() as _, 0) };
        sockopt::check(sent).map(|sent| sent as usize)
    }
}

impl Header {
    fn new(run: &Run) -> Self {
        let mut control = Control::EMPTY;
        let mut control_len = 0;
        let len = &mut control_len;
        if run.class != 0 {
            let is_ipv4 = run.to.address.ip().to_canonical().is_ipv4();
            let (level, kind) =
                if is_ipv4 { (IPPROTO_IP, libc::IP_TOS) } else { (IPPROTO_IPV6, libc::IPV6_TCLASS) };
            control.push(len, level, kind, c_int::from(run.class));
        }
        match run.to.local {
            Some(IpAddr::V4(local)) => {
                let ipi_spec_dst = libc::in_addr { s_addr: local.to_bits().to_be() };
                control.push(
                    len,
                    IPPROTO_IP,
                    libc::IP_PKTINFO,
                    libc::in_pktinfo { ipi_spec_dst, ..Plain::zeroed() },
                );
            }
            Some(IpAddr::V6(local)) => {
                let mut info = libc::in6_pktinfo::zeroed();
                info.ipi6_addr.s6_addr = local.octets();
                control.push(len, IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
            }
            None => {}
        }
        if run.count > 1 {
            control.push(len, SOL_UDP, libc::UDP_SEGMENT, run.segment as u16);
        }
        Self { address: control::to_raw(run.to.address), control, control_len }
    }
}
