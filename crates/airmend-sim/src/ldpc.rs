//! A pair of block coders with LDPC-Staircase around a medium, in place of agents.
//!
//! They send and decode real bytes, with a fixed share of repair and no feedback, as `sfec` does with Reed-Solomon.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use airmend_core::{RadioSample, Time};
use airmend_ldpc::{Code, Decoder};

use crate::link_error::{LinkError, require};
use crate::medium::{End, Medium, Packet};

/// Each packet starts with its block and its symbol's ID, in two bytes each, as RFC 6816 has them in four.
const HEADER: usize = 4;

/// A receiver keeps this many blocks. A block's packets follow each other, so it only covers their overtaking.
const OPEN_BLOCKS: usize = 4;

const MAX_PACKETS: usize = 20_000;

/// The shape of the blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LdpcBlocks {
    /// The media packets in a full block.
    pub k: usize,
    /// Its repair packets. A block that closes early gets its share of them, and at least three.
    pub h: usize,
    /// A block closes this long after its first packet, if it is not full by then.
    pub longest: Duration,
}

impl LdpcBlocks {
    /// Blocks that close within half of the latency budget, as the agents' do.
    pub fn new(k: usize, h: usize, latency: Duration) -> Self {
        Self { k, h, longest: latency / 2 }
    }

    pub(crate) fn check(&self) -> Result<(), LinkError> {
        require((2..=MAX_PACKETS).contains(&self.k), "block must be from 2 to 20000 packets for ldpc")?;
        require((3..=MAX_PACKETS).contains(&self.h), "repair must be from 3 to 20000 packets for ldpc")
    }
}

/// What the coders have done.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LdpcStats {
    pub blocks: u64,
    pub repair_packets: u64,
    pub added_bytes: u64,
    /// Summed over the receivers.
    pub recovered: u64,
}

/// What a receiver has of one block.
#[derive(Debug)]
enum Received {
    /// The symbols that have come before any repair, with their IDs. Only repair tells how long the block is.
    Sources(Vec<(usize, Vec<u8>)>),
    Decoding(Decoder),
}

/// Without blocks it is the bare medium.
#[derive(Debug)]
pub(crate) struct LdpcLink<M> {
    pub medium: M,
    pub stats: LdpcStats,
    blocks: Option<LdpcBlocks>,
    /// The open block's number, its source symbols, and when it closes.
    number: u16,
    sources: Vec<Vec<u8>>,
    closes: Option<Time>,
    /// The code of each block that may still be on its way. A repair packet would state its shape.
    codes: BTreeMap<u16, Code>,
    received: BTreeMap<usize, VecDeque<(u16, Received)>>,
    delivered: VecDeque<(End, Packet)>,
}

/// A datagram behind its length, so that it can be told from the zeros that decoding leaves after it.
fn to_symbol(datagram: &[u8]) -> Vec<u8> {
    [&(datagram.len() as u16).to_be_bytes(), datagram].concat()
}

fn from_symbol(symbol: &[u8]) -> &[u8] {
    &symbol[2..][..u16::from_be_bytes([symbol[0], symbol[1]]).into()]
}

impl<M: Medium> LdpcLink<M> {
    pub fn new(medium: M, blocks: Option<LdpcBlocks>) -> Self {
        Self {
            medium,
            stats: LdpcStats::default(),
            blocks,
            number: 0,
            sources: Vec::new(),
            closes: None,
            codes: BTreeMap::new(),
            received: BTreeMap::new(),
            delivered: VecDeque::new(),
        }
    }

    fn send_symbol(&mut self, now: Time, id: usize, body: &[u8], class: u8, is_parity: bool) {
        let bytes = [&self.number.to_be_bytes(), &(id as u16).to_be_bytes(), body].concat().into();
        self.medium.send(now, End::Sender, Packet { bytes, class, is_parity });
    }

    fn close_block(&mut self, now: Time, blocks: LdpcBlocks) {
        self.closes = None;
        let k = self.sources.len();
        let h = (k * blocks.h).div_ceil(blocks.k).max(3);
        // A lone packet has no code, and waits for a second.
        let Ok(code) = Code::new(k, h, 1 + u32::from(self.number)) else { return };
        for (id, repair) in (k..).zip(code.encode(&std::mem::take(&mut self.sources))) {
            self.send_symbol(now, id, &repair, 0, true);
            self.stats.added_bytes += (repair.len() + HEADER + 28) as u64;
        }
        self.stats.blocks += 1;
        self.stats.repair_packets += h as u64;
        self.codes.insert(self.number, code);
        self.codes.remove(&self.number.wrapping_sub(1024));
        self.number = self.number.wrapping_add(1);
    }

    fn receive(&mut self, receiver: usize, packet: &Packet) {
        let (header, body) = packet.bytes.split_at(HEADER);
        let number = u16::from_be_bytes([header[0], header[1]]);
        let id = u16::from_be_bytes([header[2], header[3]]).into();
        let open = self.received.entry(receiver).or_default();
        let index = open.iter().position(|(known, _)| *known == number).unwrap_or_else(|| {
            open.truncate(OPEN_BLOCKS - 1);
            open.push_front((number, Received::Sources(Vec::new())));
            0
        });
        let block = &mut open[index].1;
        if let (Received::Sources(sources), true, Some(code)) =
            (&*block, packet.is_parity, self.codes.get(&number))
        {
            let mut decoder = Decoder::new(code);
            for (id, symbol) in sources {
                decoder.add(*id, symbol, |_, _| ());
            }
            *block = Received::Decoding(decoder);
        }

        let symbol = if packet.is_parity { body.into() } else { to_symbol(body) };
        let mut deliver = |datagram: &[u8]| {
            let packet = Packet { bytes: datagram.into(), class: packet.class, is_parity: false };
            self.delivered.push_back((End::Receiver(receiver), packet));
        };
        let is_new = match block {
            Received::Sources(sources) => {
                sources.push((id, symbol));
                true
            }
            Received::Decoding(decoder) => decoder.add(id, &symbol, |_, recovered| {
                self.stats.recovered += 1;
                deliver(from_symbol(recovered));
            }),
        };
        if is_new && !packet.is_parity {
            deliver(body);
        }
    }
}

impl<M: Medium> Medium for LdpcLink<M> {
    fn send(&mut self, now: Time, from: End, packet: Packet) {
        let Some(blocks) = self.blocks else { return self.medium.send(now, from, packet) };
        self.send_symbol(now, self.sources.len(), &packet.bytes, packet.class, false);
        self.stats.added_bytes += HEADER as u64;
        self.sources.push(to_symbol(&packet.bytes));
        self.closes.get_or_insert(now + blocks.longest);
        if self.sources.len() == blocks.k {
            self.close_block(now, blocks);
        }
    }

    fn resend(&mut self, now: Time, packet: Packet) {
        self.medium.resend(now, packet);
    }

    fn deadline(&self) -> Option<Time> {
        let delivery = (!self.delivered.is_empty()).then_some(Time::ZERO);
        [delivery, self.closes, self.medium.deadline()].into_iter().flatten().min()
    }

    fn poll(&mut self, now: Time) -> Option<(End, Packet)> {
        let Some(blocks) = self.blocks else { return self.medium.poll(now) };
        if self.closes.is_some_and(|closes| closes <= now) {
            self.close_block(now, blocks);
        }
        while self.delivered.is_empty()
            && let Some((End::Receiver(receiver), packet)) = self.medium.poll(now)
        {
            self.receive(receiver, &packet);
        }
        self.delivered.pop_front()
    }

    fn delay(&self) -> Duration {
        self.medium.delay()
    }

    fn radio(&mut self, now: Time) -> Option<RadioSample> {
        self.medium.radio(now)
    }
}
