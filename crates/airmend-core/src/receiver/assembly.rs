//! Joins the parts of repair symbols that were too large for one packet.

use alloc::vec::Vec;

use crate::window::Window;
use crate::wire::Repair;

/// Parts travel back to back, so only reordering leaves more than one symbol unfinished.
const UNFINISHED: usize = 4;

#[derive(Debug, Default)]
struct Partial {
    /// Its window, row, length and number of parts.
    key: Option<(Window, u8, u16, u8)>,
    /// One bit for each part that has come.
    parts: u32,
    bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub(super) struct Assembly {
    partials: [Partial; UNFINISHED],
    oldest: usize,
}

impl Assembly {
    /// The whole symbol, if this part completes it.
    pub fn add<'a>(&'a mut self, repair: &Repair<'a>) -> Option<&'a [u8]> {
        let Repair { window, row, part, bytes, .. } = *repair;
        if part.count == 1 {
            return Some(bytes);
        }
        let key = Some((window, row, part.total, part.count));
        let index = self.partials.iter().position(|partial| partial.key == key).unwrap_or_else(|| {
            self.oldest = (self.oldest + 1) % UNFINISHED;
            let partial = &mut self.partials[self.oldest];
            (partial.key, partial.parts) = (key, 0);
            partial.bytes.resize(part.total.into(), 0);
            self.oldest
        });
        let partial = &mut self.partials[index];
        partial.bytes[part.range()].copy_from_slice(bytes);
        partial.parts |= 1 << part.index;
        (partial.parts.count_ones() == part.count.into()).then(|| {
            partial.key = None;
            &partial.bytes[..]
        })
    }
}
