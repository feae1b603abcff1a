//! The packets of a probe: magic (4), kind (1), session (4), number (4), stamp (4), a body, and a tag (8).

use airmend_core::Key;

const MAGIC: [u8; 4] = *b"\nprb";
const HEADER_BYTES: usize = 17;
const TAG_BYTES: usize = 8;

/// What a probe's packet adds to the sender's.
pub(super) const OVERHEAD: usize = HEADER_BYTES + TAG_BYTES;

/// The most packets in one probe. It bounds the answerer's memory.
pub const MAX_PACKETS: usize = 1 << 20;

/// The times in one page of results, and the one that stands for none.
pub(super) const PAGE_TIMES: usize = 300;
pub(super) const NEVER: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Hello,
    Welcome,
    /// Another prober is being answered.
    Busy,
    /// A media packet on its first way. Its last four bytes are its index.
    Media,
    /// Anything else from the sender, and the receiver's feedback.
    Agent,
    /// Asks for a page. It is as long as the page, so that the answerer never sends more than it gets.
    Fetch,
    /// Even pages have arrivals by packet number, and odd ones deliveries by media index.
    Page,
    Bye,
}

impl Kind {
    const ALL: [Self; 8] = [
        Self::Hello,
        Self::Welcome,
        Self::Busy,
        Self::Media,
        Self::Agent,
        Self::Fetch,
        Self::Page,
        Self::Bye,
    ];
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Packet<'a> {
    pub kind: Kind,
    pub session: u32,
    pub number: u32,
    /// Microseconds on the writer's clock.
    pub stamp: u32,
    pub body: &'a [u8],
}

/// A packet, and whether it has our key.
pub(super) fn read<'a>(bytes: &'a [u8], key: &Key) -> Option<(Packet<'a>, bool)> {
    let (covered, tag) = bytes.split_last_chunk::<TAG_BYTES>()?;
    let (&kind, rest) = covered.strip_prefix(&MAGIC)?.split_first()?;
    let (words, body) = rest.split_first_chunk::<12>()?;
    let [session, number, stamp] =
        std::array::from_fn(|index| u32::from_be_bytes(words.as_chunks().0[index]));
    let packet = Packet { kind: *Kind::ALL.get(usize::from(kind))?, session, number, stamp, body };
    Some((packet, key.digest(covered) == u64::from_be_bytes(*tag)))
}

impl Packet<'_> {
    pub fn write(&self, key: &Key) -> Vec<u8> {
        let words = [self.session, self.number, self.stamp].map(u32::to_be_bytes);
        let mut bytes = [&MAGIC[..], &[self.kind as u8], words.as_flattened(), self.body].concat();
        bytes.extend(key.digest(&bytes).to_be_bytes());
        bytes
    }
}

/// Without a key, the tag is only a checksum.
pub(super) fn key_or_none(key: Option<Key>) -> Key {
    key.unwrap_or_else(|| [0; 32].into())
}

pub(super) fn media_index(media: &[u8]) -> Option<u32> {
    media.last_chunk().copied().map(u32::from_be_bytes)
}
