//! A media packet as a source symbol (RFC 6363): its length and fingerprint, then its bytes.

use airmend_gf::Symbol;
use xxhash_rust::xxh3::xxh3_64;

/// The largest media packet that gets repair. Larger ones are carried, in order, without it.
pub const LARGEST_PROTECTED: usize = 9000;

/// Two bytes of length and the fingerprint.
pub(crate) const SYMBOL_HEADER: usize = 2 + size_of::<Fingerprint>();

/// A hash of a datagram. A CRC would not do: it is linear, so a sum of wrong symbols would pass it.
pub(crate) type Fingerprint = [u8; 6];

pub(crate) fn fingerprint(datagram: &[u8]) -> Fingerprint {
    let [_, _, low @ ..] = xxh3_64(datagram).to_be_bytes();
    low
}

pub(crate) fn wrap(symbol: &mut Symbol, datagram: &[u8], fingerprint: Fingerprint) {
    let mut header = [0; SYMBOL_HEADER];
    header[..2].copy_from_slice(&(datagram.len() as u16).to_be_bytes());
    header[2..].copy_from_slice(&fingerprint);
    symbol.assign(&header, datagram);
}

/// The datagram in a symbol that was wrapped or has been checked.
pub(crate) fn unwrap(symbol: &Symbol) -> &[u8] {
    &symbol.as_bytes()[SYMBOL_HEADER..]
}

/// Cuts a recovered symbol to its length and returns its fingerprint, if its bytes bear that out.
pub(crate) fn check(symbol: &mut Symbol) -> Option<Fingerprint> {
    let (&[high, low, claimed @ ..], rest) = symbol.as_bytes().split_first_chunk::<SYMBOL_HEADER>()?;
    let datagram = rest.get(..usize::from(u16::from_be_bytes([high, low])))?;
    let len = datagram.len();
    let is_sound = fingerprint(datagram) == claimed;
    symbol.resize(SYMBOL_HEADER + len);
    is_sound.then_some(claimed)
}
