//! Makes room for parity among a stream's sequence numbers, which is where WebRTC and GStreamer look for it.

use alloc::collections::VecDeque;

use arrayvec::ArrayVec;

use crate::wire::MAX_RTP_STREAMS;

/// A packet up to this far behind the newest is late, and any other starts the numbers again. It is RFC 3550's `MAX_MISORDER`.
const MAX_MISORDER: u16 = 100;

#[derive(Debug)]
struct Stream {
    ssrc: u32,
    /// The camera's newest number, and what is added to that.
    newest: u16,
    shift: u16,
    /// For each recent parity packet, the camera's number that it follows. A late packet must not move past it.
    insertions: VecDeque<u16>,
}

#[derive(Debug, Default)]
pub(crate) struct Renumberer {
    /// The one that sent last comes last.
    streams: ArrayVec<Stream, MAX_RTP_STREAMS>,
}

impl Renumberer {
    /// The number with which a media packet leaves. The camera's own gaps and order are kept.
    pub fn for_media(&mut self, ssrc: u32, sequence: u16) -> u16 {
        let mut stream = match self.streams.iter().position(|stream| stream.ssrc == ssrc) {
            Some(index) => self.streams.remove(index),
            None => Stream { ssrc, newest: sequence, shift: 0, insertions: VecDeque::new() },
        };
        let behind = stream.newest.wrapping_sub(sequence);
        let mut shift = stream.shift;
        if behind <= MAX_MISORDER {
            let later =
                stream.insertions.iter().filter(|after| stream.newest.wrapping_sub(**after) <= behind);
            shift = shift.wrapping_sub(later.count() as u16);
        } else {
            stream.newest = sequence;
            while stream.insertions.front().is_some_and(|after| sequence.wrapping_sub(*after) > MAX_MISORDER)
            {
                stream.insertions.pop_front();
            }
        }
        if self.streams.is_full() {
            self.streams.remove(0);
        }
        self.streams.push(stream);
        sequence.wrapping_add(shift)
    }

    /// Takes the number after the stream's newest.
    pub fn for_parity(&mut self, ssrc: u32) -> u16 {
        let Some(stream) = self.streams.iter_mut().find(|stream| stream.ssrc == ssrc) else { return 0 };
        if stream.insertions.len() > 2 * usize::from(MAX_MISORDER) {
            stream.insertions.pop_front();
        }
        stream.insertions.push_back(stream.newest);
        stream.shift = stream.shift.wrapping_add(1);
        stream.newest.wrapping_add(stream.shift)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_packet_gets_the_number_that_was_left_for_it() {
        let mut numbers = Renumberer::default();
        assert_eq!([65533, 65535].map(|sequence| numbers.for_media(7, sequence)), [65533, 65535]);
        assert_eq!([numbers.for_parity(7), numbers.for_parity(7)], [0, 1]);
        assert_eq!([0, 65534, 65535, 1].map(|sequence| numbers.for_media(7, sequence)), [2, 65534, 65535, 3]);
        assert_eq!(numbers.for_media(8, 1), 1);
    }
}
