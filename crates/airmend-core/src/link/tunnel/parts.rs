//! Cuts up a datagram that its envelope would take past the MTU, and puts it together again.

use alloc::borrow::ToOwned;
use alloc::collections::VecDeque;
use alloc::vec::Vec;

use crate::wire::{PART_FIELDS, Part, WHOLE_FIELDS};

/// The largest UDP payload, and room for its label.
const MAX_DATAGRAM: usize = u16::MAX as usize;

/// The parts of a datagram, for frames of at most `room` bytes. They are of one size, so that the kernel can batch them.
pub(crate) fn split(datagram: &[u8], room: usize) -> impl Iterator<Item = (Part, &[u8])> {
    let len = datagram.len();
    let count = if len + WHOLE_FIELDS <= room { 1 } else { len.div_ceil(room - PART_FIELDS) };
    let size = len.div_ceil(count);
    (0..count).map(move |index| {
        let bytes = &datagram[(index * size).min(len)..((index + 1) * size).min(len)];
        (Part { index: index as u8, count: count as u8 }, bytes)
    })
}

/// The most parts that wait for the rest of their datagrams: a key frame of full packets, all of them reordered.
const MAX_WAITING: usize = 512;

/// Takes parts in any order. A datagram that lacks one is dropped in the end, and repaired like any loss.
#[derive(Debug, Default)]
pub(super) struct Assembler {
    /// Each part with the number of its datagram's first. The oldest comes first.
    waiting: VecDeque<(u32, Part, Vec<u8>)>,
    spare: Vec<Vec<u8>>,
    whole: Vec<u8>,
}

impl Assembler {
    /// The datagram that this part completes, if any. No number may come twice.
    pub fn add<'a>(&'a mut self, number: u32, part: Part, bytes: &'a [u8]) -> Option<&'a [u8]> {
        if part == Part::WHOLE {
            return Some(bytes);
        }
        if bytes.len() * usize::from(part.count - 1) > MAX_DATAGRAM {
            return None;
        }
        if self.waiting.len() == MAX_WAITING {
            self.spare.extend(self.waiting.pop_front().map(|(.., bytes)| bytes));
        }
        let first = number.wrapping_sub(part.index.into());
        let mut copy = self.spare.pop().unwrap_or_default();
        bytes.clone_into(&mut copy);
        self.waiting.push_back((first, part, copy));
        let siblings =
            self.waiting.iter().filter(|(other, sibling, _)| (*other, sibling.count) == (first, part.count));
        if siblings.count() < part.count.into() {
            return None;
        }

        self.whole.clear();
        for index in 0..part.count {
            let place = self
                .waiting
                .iter()
                .rposition(|(other, sibling, _)| (*other, sibling.index) == (first, index))?;
            let (.., bytes) = self.waiting.remove(place)?;
            self.whole.extend_from_slice(&bytes);
            self.spare.push(bytes);
        }
        (self.whole.len() <= MAX_DATAGRAM).then_some(&self.whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_fit_their_room_and_make_the_datagram_again_unless_one_is_missing() {
        const ROOM: usize = 492;
        for len in [0, 1, 485, 486, 966, 967, 1472, MAX_DATAGRAM] {
            let datagram: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
            let parts: Vec<_> = (0..).zip(split(&datagram, ROOM)).collect();
            let fields = if parts.len() == 1 { WHOLE_FIELDS } else { PART_FIELDS };
            assert!(parts.iter().all(|(_, (_, bytes))| fields + bytes.len() <= ROOM));
            for missing in [None, Some(0), Some(parts.len() as u32 / 2)] {
                let mut assembler = Assembler::default();
                let present = parts.iter().filter(|(number, _)| Some(*number) != missing);
                let whole: Vec<_> = present
                    .filter_map(|&(number, (part, bytes))| assembler.add(number, part, bytes).map(Vec::from))
                    .collect();
                assert_eq!(whole, Vec::from_iter(missing.is_none().then(|| datagram.clone())), "{len}");
            }
        }
    }
}
