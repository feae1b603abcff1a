//! Cuts up a datagram that its envelope would take past the MTU, and puts it together again.

use alloc::vec::Vec;

use crate::wire::{PART_FIELDS, Part, WHOLE_FIELDS};

/// The largest UDP payload.
const MAX_DATAGRAM: usize = u16::MAX as usize;

/// The parts of a datagram, for frames of at most `room` bytes. They are of one size, so that the kernel can batch them.
pub(super) fn split(datagram: &[u8], room: usize) -> impl Iterator<Item = (Part, &[u8])> {
    let len = datagram.len();
    let count = if len + WHOLE_FIELDS <= room { 1 } else { len.div_ceil(room - PART_FIELDS) };
    let size = len.div_ceil(count);
    (0..count).map(move |index| {
        let bytes = &datagram[(index * size).min(len)..((index + 1) * size).min(len)];
        (Part { index: index as u8, count: count as u8 }, bytes)
    })
}

/// Takes parts in the order of their numbers. A datagram that lacks one is dropped, and repaired like any loss.
#[derive(Debug, Default)]
pub(super) struct Assembler {
    bytes: Vec<u8>,
    /// The number and the part that continue them.
    expected: Option<(u32, Part)>,
}

impl Assembler {
    /// The datagram that this part completes, if any.
    pub fn add<'a>(&'a mut self, number: u32, part: Part, bytes: &'a [u8]) -> Option<&'a [u8]> {
        if part == Part::WHOLE {
            return Some(bytes);
        }
        if part.index == 0 {
            self.bytes.clear();
        } else if self.expected != Some((number, part)) || self.bytes.len() + bytes.len() > MAX_DATAGRAM {
            return None;
        }
        self.bytes.extend_from_slice(bytes);
        let next = Part { index: part.index + 1, ..part };
        self.expected = Some((number.wrapping_add(1), next));
        (next.index == part.count).then_some(&self.bytes)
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
