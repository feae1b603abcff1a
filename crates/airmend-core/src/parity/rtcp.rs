//! The loss in players' reception reports (RFC 3550, section 6.4).

use arrayvec::ArrayVec;
use libm::exp2;

use crate::time::Time;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const BLOCK: usize = 24;

/// A player may report what is lost after parity, so a low figure proves little, and a high one is kept for long.
const HALF_LIFE_SECONDS: f64 = 20.0;

/// The players whose counts are remembered. Others are taken by their fraction alone.
const MAX_PLAYERS: usize = 16;

/// The step of a report's fraction.
const STEP: f64 = 1.0 / 256.0;

#[derive(Clone, Copy, Debug)]
struct Block {
    /// The SSRCs of the player and of the stream.
    pair: [u32; 2],
    fraction: u8,
    lost: i32,
    highest: u32,
}

#[derive(Debug, Default)]
pub struct Reports {
    latest: ArrayVec<Block, MAX_PLAYERS>,
    /// The worst recent loss, and when.
    worst: Option<(f64, Time)>,
}

impl Reports {
    pub fn loss(&self, now: Time) -> Option<f64> {
        self.worst.map(|(loss, at)| loss * exp2(-(now - at).as_secs_f64() / HALF_LIFE_SECONDS))
    }

    /// Returns whether a compound packet reports on this source.
    pub fn hear(&mut self, now: Time, compound: &[u8], ssrc: u32) -> bool {
        let Some(block) = find_block(compound, ssrc) else { return false };
        let known = self.latest.iter().position(|old| old.pair == block.pair);
        let old = known.or(self.latest.is_full().then_some(0)).map(|index| self.latest.remove(index));
        self.latest.push(block);
        // The fraction is rounded down, so only the counts show a loss of less than one step.
        let counted = old.filter(|_| known.is_some()).map_or(0.0, |old| {
            f64::from(block.lost - old.lost) / f64::from(block.highest.wrapping_sub(old.highest).max(1))
        });
        let loss = (f64::from(block.fraction) * STEP).max(counted.min(STEP));
        self.worst = Some((loss.max(self.loss(now).unwrap_or(0.0)), now));
        true
    }
}

fn find_block(mut compound: &[u8], ssrc: u32) -> Option<Block> {
    let word = |bytes: &[u8], at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    while let [first @ 0x80..=0xbf, kind, high, low, ..] = *compound {
        let (packet, rest) =
            compound.split_at_checked(4 * (usize::from(u16::from_be_bytes([high, low])) + 1))?;
        let blocks = match kind {
            SENDER_REPORT => packet.get(28..)?,
            RECEIVER_REPORT => packet.get(8..)?,
            _ => &[],
        };
        let mut blocks = blocks.chunks_exact(BLOCK).take((first & 0x1f).into());
        if let Some(block) = blocks.find(|block| word(block, 0) == Some(ssrc)) {
            // The count of losses has 24 bits and a sign.
            let lost = (word(block, 4)? << 8) as i32 >> 8;
            return Some(Block {
                pair: [word(packet, 4)?, ssrc],
                fraction: block[4],
                lost,
                highest: word(block, 8)?,
            });
        }
        compound = rest;
    }
    None
}
