//! What ends a packet: a checksum, or with a key an authentication tag.

use core::fmt;

use arrayvec::ArrayVec;
use xxhash_rust::xxh3::xxh3_64;

const CHECKSUM_BYTES: usize = 4;
pub(super) const TAG_BYTES: usize = 16;

/// A secret that both agents share. It never shows in debug output.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

impl From<[u8; 32]> for Key {
    fn from(secret: [u8; 32]) -> Self {
        Self(secret)
    }
}

impl Key {
    /// A number that only those with the key can work out from these bytes.
    #[doc(hidden)]
    pub fn digest(&self, bytes: &[u8]) -> u64 {
        u64::from_be_bytes(blake3::keyed_hash(&self.0, bytes).as_bytes().as_chunks().0[0])
    }

    pub(super) fn secret(&self) -> &[u8; 32] {
        &self.0
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Key(..)")
    }
}

pub(super) fn len(key: Option<&Key>) -> usize {
    if key.is_some() { TAG_BYTES } else { CHECKSUM_BYTES }
}

pub(super) fn compute(key: Option<&Key>, bytes: &[u8]) -> ArrayVec<u8, TAG_BYTES> {
    match key {
        Some(Key(secret)) => {
            blake3::keyed_hash(secret, bytes).as_bytes().iter().copied().take(TAG_BYTES).collect()
        }
        None => (xxh3_64(bytes) as u32).to_be_bytes().into_iter().collect(),
    }
}

/// The packet without its checksum or tag, if that is right.
pub(super) fn verify<'a>(key: Option<&Key>, packet: &'a [u8]) -> Option<&'a [u8]> {
    let (covered, claimed) = packet.split_at_checked(packet.len().checked_sub(len(key))?)?;
    constant_time_eq::constant_time_eq(&compute(key, covered), claimed).then_some(covered)
}
