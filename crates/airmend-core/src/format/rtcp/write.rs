//! Writes a compound packet.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::fields::*;

const VERSION_2: u8 = 0x80;

/// One member's packets. A compound starts with a report, and the other methods add to it.
#[derive(Debug)]
pub(crate) struct CompoundWriter {
    pub ssrc: u32,
    cname: String,
    bytes: Vec<u8>,
}

impl CompoundWriter {
    pub fn new(ssrc: u32) -> Self {
        Self { ssrc, cname: format!("airmend-{ssrc:08x}"), bytes: Vec::new() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn start_sender_report(&mut self, info: SenderInfo) {
        self.bytes.clear();
        self.append(SENDER_REPORT, 0, self.ssrc, |out| {
            out.extend(info.ntp.to_be_bytes());
            put_words(out, [info.timestamp, info.packets, info.payload_bytes]);
        });
    }

    /// The jitter is left at zero, since the stream's clock rate is not known.
    pub fn start_receiver_report(&mut self, blocks: &[ReportBlock]) {
        self.bytes.clear();
        self.append(RECEIVER_REPORT, blocks.len() as u8, self.ssrc, |out| {
            for block in blocks {
                let losses = u32::from(block.fraction) << 24 | block.lost as u32 & 0xff_ffff;
                put_words(out, [block.source, losses, block.highest, 0, block.last_report, block.report_age]);
            }
        });
    }

    pub fn describe(&mut self, tool: Option<&[u8]>) {
        let cname = core::mem::take(&mut self.cname);
        self.append(SOURCE_DESCRIPTION, 1, self.ssrc, |out| {
            for (name, text) in [(CNAME, cname.as_bytes())].into_iter().chain(tool.map(|tool| (TOOL, tool))) {
                out.extend([name, text.len() as u8]);
                out.extend(text);
            }
            // A null ends the list.
            out.push(0);
        });
        self.cname = cname;
    }

    /// A generic NACK for numbers that rise.
    pub fn nack(&mut self, source: u32, sequences: impl Iterator<Item = u16>) {
        let mut sequences = sequences.peekable();
        self.append(TRANSPORT_FEEDBACK, GENERIC_NACK, self.ssrc, |out| {
            put_words(out, [source]);
            while let Some(first) = sequences.next() {
                let mut following = 0u16;
                while let Some(next) = sequences.next_if(|next| (1..=16).contains(&next.wrapping_sub(first)))
                {
                    following |= 1 << (next.wrapping_sub(first) - 1);
                }
                out.extend(first.to_be_bytes());
                out.extend(following.to_be_bytes());
            }
        });
    }

    /// A feedback message of this type and format (RFC 4585, section 6.1). The first word is the media's SSRC.
    pub fn feedback<const N: usize>(&mut self, (kind, format): (u8, u8), words: [u32; N]) {
        self.append(kind, format, self.ssrc, |out| put_words(out, words));
    }

    /// An extended report on the packets from `begin` on, which must be fewer than the longest run.
    pub fn loss_runs(&mut self, source: u32, stage: Stage, begin: u16, arrivals: &[bool]) {
        self.append(EXTENDED_REPORT, 0, self.ssrc, |out| {
            append_part(out, [stage as u8, 0], |out| {
                put_words(out, [source]);
                out.extend(begin.to_be_bytes());
                out.extend(begin.wrapping_add(arrivals.len() as u16).to_be_bytes());
                let mut rest = arrivals;
                while !rest.is_empty() {
                    out.extend(next_chunk(&mut rest).to_be_bytes());
                }
            });
        });
    }

    /// The answer goes out at once, so the delay that it states is zero.
    pub fn echo_response(&mut self, request: Echo) {
        self.append(APPLICATION, ECHO_RESPONSE, request.ssrc, |out| {
            out.extend(RIST);
            out.extend(request.stamp.to_be_bytes());
            put_words(out, [0]);
        });
    }

    fn append(&mut self, kind: u8, count: u8, ssrc: u32, write: impl FnOnce(&mut Vec<u8>)) {
        append_part(&mut self.bytes, [VERSION_2 | count, kind], |out| {
            put_words(out, [ssrc]);
            write(out);
        });
    }
}

/// Writes a packet or a block of an extended report, with its length and with nulls up to a whole word.
fn append_part(out: &mut Vec<u8>, [first, second]: [u8; 2], write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([first, second, 0, 0]);
    write(out);
    out.resize(out.len().next_multiple_of(4), 0);
    let further_words = ((out.len() - start) / 4 - 1) as u16;
    out[start + 2..start + 4].copy_from_slice(&further_words.to_be_bytes());
}

fn put_words<const N: usize>(out: &mut Vec<u8>, words: [u32; N]) {
    out.extend(words.into_iter().flat_map(u32::to_be_bytes));
}

/// Takes a run off the front of `arrivals`, or a vector of bits where that covers more.
fn next_chunk(arrivals: &mut &[bool]) -> u16 {
    let first = arrivals[0];
    let run = arrivals.iter().take_while(|&&arrived| arrived == first).count();
    let vector = arrivals.len().min(VECTOR_BITS.into());
    let (taken, rest) = arrivals.split_at(run.max(vector));
    *arrivals = rest;
    if run >= vector {
        return run as u16 | if first { RECEIVED_RUN } else { 0 };
    }
    let bits = taken.iter().enumerate().filter(|(_, arrived)| **arrived);
    bits.fold(BIT_VECTOR, |chunk, (place, _)| chunk | RECEIVED_RUN >> place)
}
