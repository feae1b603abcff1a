//! Sends a batch of datagrams in one system call, and runs of one size as one packet for the kernel to cut.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_UDP, c_int};

use super::control::{self, Control, Plain, RawAddress};
use super::{Peer, PortStats};

const BATCH: usize = 16;

/// The kernel's limits on one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_RUN_BYTES: usize = 65_000;

/// Larger datagrams may need fragmenting, which segmentation refuses.
const MAX_SEGMENT: usize = 1452;

/// The kernel sets IPv4's "don't fragment" only on a datagram that is sent alone. A router cuts up the others in
/// silence, so one run in this many sends its first alone, to draw the router's word on the path's MTU. It is prime
/// so as not to fall in step with the turns of sources and repair.
const SCOUT_EVERY: u8 = 13;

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

/// What the kernel reads for one run.
#[derive(Debug)]
struct Envelope {
    address: RawAddress,
    control: Control,
    control_len: usize,
}

#[derive(Debug)]
pub(super) struct Outbox {
    bytes: Vec<u8>,
    runs: Vec<Run>,
    envelopes: Vec<Envelope>,
    segments: bool,
    /// Runs begun since the last that sent a scout.
    since_scout: u8,
}

impl Outbox {
    pub fn new(segments: bool) -> Self {
        Self { bytes: Vec::new(), runs: Vec::new(), envelopes: Vec::new(), segments, since_scout: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.runs.len() >= BATCH || self.bytes.len() >= MAX_RUN_BYTES
    }

    pub fn push(&mut self, bytes: &[u8], class: u8, to: Peer) {
        let (start, len) = (self.bytes.len(), bytes.len());
        self.bytes.extend_from_slice(bytes);
        let continues = |run: &&mut Run| {
            let has_room = run.count < MAX_SEGMENTS
                && run.len + len <= MAX_RUN_BYTES
                && run.len == run.count * run.segment;
            has_room
                && (run.class, run.to) == (class, to)
                && (1..=run.segment).contains(&len)
                && run.segment <= MAX_SEGMENT
        };
        let is_no_scout = |run: &&mut Run| {
            self.since_scout = (self.since_scout + u8::from(run.count == 1)) % SCOUT_EVERY;
            run.count > 1 || self.since_scout != 0
        };
        match self.runs.last_mut().filter(|_| self.segments).filter(continues).filter(is_no_scout) {
            Some(run) => (run.len, run.count) = (run.len + len, run.count + 1),
            None => self.runs.push(Run { start, len, segment: len, count: 1, class, to }),
        }
    }

    pub fn flush(&mut self, socket: BorrowedFd<'_>, stats: &mut PortStats) {
        let (mut done, mut retried) = (0, false);
        while let Some(&run) = self.runs.get(done) {
            match self.send_from(socket, done).map_err(|error| error.raw_os_error().unwrap_or(0)) {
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
                Err(libc::EIO | libc::EINVAL | libc::EMSGSIZE) if run.count > 1 => {
                    self.segments = false;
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

    /// Sends runs from `first` on, and returns how many went.
    fn send_from(&mut self, socket: BorrowedFd<'_>, first: usize) -> io::Result<usize> {
        let runs = &self.runs[first..self.runs.len().min(first + BATCH)];
        self.envelopes.clear();
        self.envelopes.extend(runs.iter().map(Envelope::new));
        let (mut data, mut messages) = ([libc::iovec::zeroed(); BATCH], [libc::mmsghdr::zeroed(); BATCH]);
        for (((run, envelope), data), message) in
            runs.iter().zip(&mut self.envelopes).zip(&mut data).zip(&mut messages)
        {
            *data = libc::iovec {
                iov_base: self.bytes[run.start..].as_ptr().cast_mut().cast(),
                iov_len: run.len,
            };
            *message =
                control::message(&mut envelope.address, data, &mut envelope.control, envelope.control_len);
        }
        // SAFETY: each of the first `runs.len()` messages points at buffers that outlive the call, which only reads them.
        let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), messages.as_mut_ptr(), runs.len() as _, 0) };
        crate::sockopt::check(sent).map(|sent| sent as usize)
    }
}

impl Envelope {
    fn new(run: &Run) -> Self {
        let (mut control, mut control_len) = (Control::EMPTY, 0);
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
