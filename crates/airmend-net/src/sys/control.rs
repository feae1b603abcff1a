//! Socket addresses and control messages in the kernel's layout.

use std::mem;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use libc::{c_int, cmsghdr};

/// Room for every control message that one datagram can have here, aligned for their headers.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(8))]
pub struct Control([u8; 256]);

/// A C type of integers only, for which any bytes are valid.
///
/// # Safety
/// The type must have no invalid bit pattern.
pub unsafe trait Plain: Copy {
    fn zeroed() -> Self {
        // SAFETY: any bytes are valid.
        unsafe { mem::zeroed() }
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        // SAFETY: the slice is long enough, the read needs no alignment, and any bytes are valid.
        (bytes.len() >= size_of::<Self>()).then(|| unsafe { bytes.as_ptr().cast::<Self>().read_unaligned() })
    }
}

macro_rules! plain {
    ($($type:ty),*) => {
        // SAFETY: each holds only integers and raw pointers.
        $(unsafe impl Plain for $type {})*
    };
}

plain!(
    u16,
    c_int,
    cmsghdr,
    libc::mmsghdr,
    libc::iovec,
    libc::in_pktinfo,
    libc::in6_pktinfo,
    libc::sock_extended_err
);
plain!(libc::sockaddr_in6, libc::sockaddr_ll, libc::tpacket_auxdata, [u32; 2]);

const fn aligned(len: usize) -> usize {
    len.next_multiple_of(size_of::<usize>())
}

const HEADER: usize = aligned(size_of::<cmsghdr>());

impl Control {
    pub const EMPTY: Self = Self([0; 256]);

    /// As much of these bytes as fits, as if the kernel had written them.
    #[cfg(fuzzing)]
    pub fn holding(bytes: &[u8]) -> Self {
        let mut control = Self::EMPTY;
        let len = bytes.len().min(control.0.len());
        control.0[..len].copy_from_slice(&bytes[..len]);
        control
    }

    /// The level, type and body of each message in the first `len` bytes.
    pub fn messages(&self, len: usize) -> impl Iterator<Item = (c_int, c_int, &[u8])> {
        let mut rest = &self.0[..len.min(self.0.len())];
        std::iter::from_fn(move || {
            let header = cmsghdr::read(rest)?;
            #[allow(clippy::unnecessary_cast)] // It is 32 bits wide in musl.
            let len = header.cmsg_len as usize;
            let body = rest.get(HEADER..len)?;
            rest = rest.get(aligned(len)..).unwrap_or_default();
            Some((header.cmsg_level, header.cmsg_type, body))
        })
    }

    /// Writes a message at `len`, and moves that on.
    pub fn push<T: Plain>(&mut self, len: &mut usize, level: c_int, kind: c_int, body: T) {
        let mut header = cmsghdr::zeroed();
        header.cmsg_level = level;
        header.cmsg_type = kind;
        header.cmsg_len = (HEADER + size_of::<T>()) as _;
        let place = &mut self.0[*len..*len + HEADER + aligned(size_of::<T>())];
        // SAFETY: `place` has room for both, and the writes need no alignment.
        unsafe {
            place.as_mut_ptr().cast::<cmsghdr>().write_unaligned(header);
            place.as_mut_ptr().add(HEADER).cast::<T>().write_unaligned(body);
        }
        *len += place.len();
    }
}

/// Holds either family: an IPv4 address has its port in the same place, and its four bytes where the flow label is.
pub type RawAddress = libc::sockaddr_in6;

pub fn to_raw(address: SocketAddr) -> RawAddress {
    let mut raw = RawAddress::zeroed();
    raw.sin6_port = address.port().to_be();
    match address {
        SocketAddr::V4(v4) => {
            raw.sin6_family = libc::AF_INET as _;
            raw.sin6_flowinfo = v4.ip().to_bits().to_be();
        }
        SocketAddr::V6(v6) => {
            raw.sin6_family = libc::AF_INET6 as _;
            raw.sin6_addr.s6_addr = v6.ip().octets();
            raw.sin6_scope_id = v6.scope_id();
        }
    }
    raw
}

pub fn from_raw(raw: &RawAddress) -> SocketAddr {
    let port = u16::from_be(raw.sin6_port);
    if c_int::from(raw.sin6_family) == libc::AF_INET {
        (Ipv4Addr::from_bits(u32::from_be(raw.sin6_flowinfo)), port).into()
    } else {
        SocketAddrV6::new(Ipv6Addr::from(raw.sin6_addr.s6_addr), port, 0, raw.sin6_scope_id).into()
    }
}

/// A message header that points at its three parts.
pub fn message<A>(
    address: &mut A,
    data: &mut libc::iovec,
    control: &mut Control,
    control_len: usize,
) -> libc::mmsghdr {
    let mut message = libc::mmsghdr::zeroed();
    let header = &mut message.msg_hdr;
    header.msg_name = (&raw mut *address).cast();
    header.msg_namelen = size_of::<A>() as _;
    header.msg_iov = data;
    header.msg_iovlen = 1;
    header.msg_control = control.0.as_mut_ptr().cast();
    header.msg_controllen = control_len as _;
    message
}
