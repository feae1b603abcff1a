//! Reads a compound packet.

use airmend_media::is_rtcp;

use super::fields::*;

const REPORT_BLOCK: usize = 24;

/// The bytes of a sender report between its SSRC and its blocks.
const SENDER_INFO: usize = 20;

/// One thing that a compound packet says. `reporter` is the SSRC of its writer, and `source` that of the stream.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Item<'a> {
    SenderReport {
        source: u32,
        ntp: u64,
    },
    Reception {
        reporter: u32,
        block: ReportBlock,
    },
    Tool(&'a [u8]),
    Nack {
        source: u32,
        requests: Requests<'a>,
    },
    /// A RIST NACK that has lost its header, and so names no stream.
    BareNack(Requests<'a>),
    LossRuns {
        source: u32,
        stage: Stage,
        runs: LossRuns<'a>,
    },
    EchoRequest(Echo),
    /// A picture loss indication (RFC 4585), or a full intra request (RFC 5104).
    KeyFrameRequest,
}

/// The sequence numbers that a NACK asks for. Each entry is a number, and a word about those that follow it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Requests<'a> {
    /// The word has a bit for each of the next 16, the lowest first.
    Bitmasks(&'a [[u8; 4]]),
    /// The word counts them.
    Ranges(&'a [[u8; 4]]),
}

impl Requests<'_> {
    /// One range may name every number there is, so the caller must set a limit.
    pub fn sequences(self) -> impl Iterator<Item = u16> {
        let (Self::Bitmasks(entries) | Self::Ranges(entries)) = self;
        let is_range = matches!(self, Self::Ranges(_));
        entries.iter().flat_map(move |&[a, b, c, d]| {
            let first = u16::from_be_bytes([a, b]);
            let following = u16::from_be_bytes([c, d]);
            (0..=if is_range { following } else { 16 })
                .filter(move |&step| is_range || step == 0 || following >> (step - 1) & 1 != 0)
                .map(move |step| first.wrapping_add(step))
        })
    }
}

/// Which packets from `begin` up to `end` arrived (RFC 3611, section 4.1).
#[derive(Clone, Copy, Debug)]
pub(crate) struct LossRuns<'a> {
    pub begin: u16,
    pub end: u16,
    /// Only the numbers that end in this many zero bits are reported on.
    thinning: u8,
    chunks: &'a [[u8; 2]],
}

impl LossRuns<'_> {
    /// Each sequence number that is reported on, and whether its packet arrived.
    pub fn outcomes(self) -> impl Iterator<Item = (u16, bool)> {
        let sequences = (0..self.end.wrapping_sub(self.begin))
            .map(move |step| self.begin.wrapping_add(step))
            .filter(move |sequence| sequence.trailing_zeros() >= self.thinning.into());
        let arrivals = self.chunks.iter().flat_map(|&chunk| {
            let chunk = u16::from_be_bytes(chunk);
            let is_vector = chunk & BIT_VECTOR != 0;
            (0..if is_vector { VECTOR_BITS } else { chunk & LONGEST_RUN })
                .map(move |place| chunk & if is_vector { RECEIVED_RUN >> place } else { RECEIVED_RUN } != 0)
        });
        sequences.zip(arrivals)
    }
}

/// The SSRC of the member that wrote a compound packet, if it is one.
pub(crate) fn writer_of(compound: &[u8]) -> Option<u32> {
    next_word(&mut compound.get(4..).filter(|_| is_rtcp(compound))?)
}

pub(crate) fn asks_for_key_frame(datagram: &[u8]) -> bool {
    let mut does = false;
    if is_rtcp(datagram) {
        read(datagram, |item| does |= matches!(item, Item::KeyFrameRequest));
    }
    does
}

/// Hands each item to `take`, in order. A packet that is cut short or unknown is skipped, and a wrong length ends the compound.
pub(crate) fn read<'a>(mut compound: &'a [u8], mut take: impl FnMut(Item<'a>)) {
    while let Some(([first @ 0x80..=0xbf, kind], body)) = next_part(&mut compound) {
        let padding = if first & 0x20 == 0 { 0 } else { body.last().copied().unwrap_or(0) };
        let body = &body[..body.len().saturating_sub(padding.into())];
        read_packet(kind, first & 0x1f, body, &mut take);
        if let Some(ranges) = bare_ranges(compound).filter(|_| kind == SOURCE_DESCRIPTION) {
            return take(Item::BareNack(ranges));
        }
    }
}

/// GStreamer 1.22's `ristsrc` writes a NACK as ranges, and takes that back if a bitmask is shorter. For sequence numbers
/// from 0xa000 to 0xbfff, which look like the header of a padded packet, the ranges stay and no NACK follows.
fn bare_ranges(rest: &[u8]) -> Option<Requests<'_>> {
    let (entries @ [[0xa0..=0xbf, ..], ..], []) = rest.as_chunks::<4>() else { return None };
    // The SSRCs of a real packet would be runs of thousands.
    entries.iter().all(|&[_, _, run_high, _]| run_high == 0).then_some(Requests::Ranges(entries))
}

/// A packet, or a block of an extended report. Both start with two bytes of their own, and their further length in words.
fn next_part<'a>(bytes: &mut &'a [u8]) -> Option<([u8; 2], &'a [u8])> {
    let [first, second, high, low] = next(bytes)?;
    Some(([first, second], bytes.split_off(..4 * usize::from(u16::from_be_bytes([high, low])))?))
}

fn next<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn next_word(bytes: &mut &[u8]) -> Option<u32> {
    next(bytes).map(u32::from_be_bytes)
}

/// `count` is the header's field of five bits, which some types use as a subtype.
fn read_packet<'a>(kind: u8, count: u8, mut body: &'a [u8], take: &mut impl FnMut(Item<'a>)) -> Option<()> {
    let ssrc = next_word(&mut body)?;
    match (kind, count) {
        (SENDER_REPORT | RECEIVER_REPORT, _) => {
            if kind == SENDER_REPORT {
                let mut info = body.split_off(..SENDER_INFO)?;
                take(Item::SenderReport { source: ssrc, ntp: u64::from_be_bytes(next(&mut info)?) });
            }
            for block in body.chunks_exact(REPORT_BLOCK).take(count.into()) {
                take(Item::Reception { reporter: ssrc, block: read_block(block)? });
            }
        }
        // Only the first chunk is about the writer itself.
        (SOURCE_DESCRIPTION, 1..) => {
            while let Some([name @ 1..=u8::MAX, len]) = next(&mut body) {
                let text = body.split_off(..usize::from(len))?;
                if name == TOOL {
                    take(Item::Tool(text));
                }
            }
        }
        (TRANSPORT_FEEDBACK, GENERIC_NACK) => {
            let source = next_word(&mut body)?;
            take(Item::Nack { source, requests: Requests::Bitmasks(body.as_chunks().0) });
        }
        (PAYLOAD_FEEDBACK, PICTURE_LOSS | FULL_INTRA_REQUEST) => take(Item::KeyFrameRequest),
        (APPLICATION, RANGE_NACK) => {
            let entries = body.strip_prefix(&RIST)?;
            take(Item::Nack { source: ssrc, requests: Requests::Ranges(entries.as_chunks().0) });
        }
        (APPLICATION, ECHO_REQUEST) => {
            let stamp = u64::from_be_bytes(*body.strip_prefix(&RIST)?.first_chunk()?);
            take(Item::EchoRequest(Echo { ssrc, stamp }));
        }
        (EXTENDED_REPORT, _) => {
            while let Some((header, block)) = next_part(&mut body) {
                if let Some(runs) = read_runs(header, block) {
                    take(runs);
                }
            }
        }
        _ => {}
    }
    Some(())
}

fn read_block(mut block: &[u8]) -> Option<ReportBlock> {
    let mut word = || next_word(&mut block);
    let [source, losses, highest, _jitter, last_report, report_age] =
        [word()?, word()?, word()?, word()?, word()?, word()?];
    let lost = (losses << 8) as i32 >> 8;
    Some(ReportBlock { source, fraction: (losses >> 24) as u8, lost, highest, last_report, report_age })
}

fn read_runs([kind, flags]: [u8; 2], mut block: &[u8]) -> Option<Item<'_>> {
    let stage = [Stage::BeforeRepair, Stage::AfterRepair].into_iter().find(|&stage| stage as u8 == kind)?;
    let source = next_word(&mut block)?;
    let begin = u16::from_be_bytes(next(&mut block)?);
    let end = u16::from_be_bytes(next(&mut block)?);
    let runs = LossRuns { begin, end, thinning: flags & 0x0f, chunks: block.as_chunks().0 };
    Some(Item::LossRuns { source, stage, runs })
}
