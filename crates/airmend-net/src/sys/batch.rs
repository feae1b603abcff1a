//! Receives a batch of datagrams in one system call.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::{array, io, ptr};

use libc::c_int;

use super::control::{self, Control, Plain, RawAddress};
use super::sockopt;

/// The most messages read in one call, so that other sockets and timers get their turn.
const BATCH: usize = 16;

/// Any datagram fits, with a tap's headers too. Pages that no datagram reaches are never touched, and so take no memory.
pub const SLOT: usize = 68 << 10;

/// The buffers for one `recvmmsg`, on any kind of socket.
#[derive(Debug)]
pub struct Batch {
    slots: Vec<u8>,
    controls: Box<[Control; BATCH]>,
}

impl Default for Batch {
    fn default() -> Self {
        Self { slots: vec![0; BATCH * SLOT], controls: Box::new([Control::EMPTY; BATCH]) }
    }
}

impl Batch {
    /// The buffers of all messages in turn, each [`SLOT`] bytes long.
    pub fn buffer(&self) -> &[u8] {
        &self.slots
    }

    /// Hands to `take` each message's bytes, its sender, and its control messages with their length.
    pub fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        flags: c_int,
        mut take: impl FnMut(&[u8], &RawAddress, &Control, usize),
    ) -> io::Result<()> {
        let mut addresses = [RawAddress::zeroed(); BATCH];
        let base = self.slots.as_mut_ptr();
        let mut data: [_; BATCH] = array::from_fn(|index| libc::iovec {
            iov_base: base.wrapping_add(index * SLOT).cast(),
            iov_len: SLOT,
        });
        let mut parts = addresses.iter_mut().zip(&mut data).zip(self.controls.iter_mut());
        let mut messages: [_; BATCH] = array::from_fn(|_| {
            let message =
                |((address, data), control)| control::message(address, data, control, size_of::<Control>());
            parts.next().map_or_else(Plain::zeroed, message)
        });
        // SAFETY: every message points at buffers of the lengths that it states, and all outlive the call.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), messages.as_mut_ptr(), BATCH as _, flags as _, ptr::null_mut())
        };
        for (index, message) in messages.iter().enumerate().take(sockopt::check(count)? as usize) {
            let bytes = &self.slots[index * SLOT..][..SLOT.min(message.msg_len as usize)];
            take(bytes, &addresses[index], &self.controls[index], message.msg_hdr.msg_controllen as _);
        }
        Ok(())
    }
}
