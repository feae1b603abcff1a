//! Streams the UDP datagrams out of a pcap or pcapng file.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{IpNumber, LaxNetSlice, LaxSlicedPacket, SlicedPacket};
use pcap_parser::{Block, PcapBlockOwned, PcapError};

use super::error::{InputError, invalid};
use super::link_layer::{self, Unreadable};

/// The largest record. tcpdump's are at most 256 KiB.
const BUFFER: usize = 2 << 20;

/// A datagram is given up if this many later fragments go by before it is whole.
const REASSEMBLY_WINDOW: u64 = 256;

/// It bounds the memory for a pcapng file that describes interfaces without end.
const MAX_INTERFACES: usize = 4096;

const UDP_HEADER: usize = 8;

pub(super) struct Captured<'a> {
    pub at: Duration,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: &'a [u8],
}

type Take<'a> = &'a mut dyn FnMut(Captured<'_>) -> Result<(), InputError>;

#[derive(Clone, Copy)]
struct Interface {
    link_type: i32,
    ticks_per_second: u64,
}

#[derive(Default)]
struct Dissector {
    fragments: IpDefragPool<u64>,
    fragment_count: u64,
    padded: Vec<u8>,
    at: Duration,
    packets: u64,
    cut_short: u64,
    encrypted: u64,
    unknown_links: BTreeSet<i32>,
}

/// Hands each datagram to `take`, and returns warnings about what could not be read.
pub(super) fn read_capture(file: impl Read + Send, take: Take<'_>) -> Result<Vec<String>, InputError> {
    let mut reader = pcap_parser::create_reader(BUFFER, file)
        .map_err(|_| invalid("the capture's header is damaged or cut off"))?;
    let mut interfaces = Vec::new();
    let mut dissector = Dissector::default();
    let mut is_pcapng = false;
    let ending = loop {
        if is_pcapng && is_short_block(reader.data()) {
            break Some("is damaged");
        }
        let (len, block) = match reader.next() {
            Ok(found) => found,
            Err(PcapError::Eof) => break None,
            Err(PcapError::UnexpectedEof) => break Some("is cut off in mid-packet"),
            Err(PcapError::Incomplete(_)) => {
                reader.refill().map_err(|_| invalid("cannot read the capture"))?;
                continue;
            }
            Err(PcapError::BufferTooSmall) => {
                break Some("has a record past the limit of 2 MiB, and so is probably damaged,");
            }
            Err(_) => break Some("is damaged"),
        };
        match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_per_second =
                    if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
                interfaces.push(Interface { link_type: header.network.0, ticks_per_second });
            }
            PcapBlockOwned::Legacy(record) => {
                let ticks = |unit: &Interface| {
                    u64::from(record.ts_sec) * unit.ticks_per_second + u64::from(record.ts_usec)
                };
                dissector.dissect(interfaces.first(), interfaces.first().map(ticks), record.data, take)?;
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => {
                is_pcapng = true;
                interfaces.clear();
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(described))
                if interfaces.len() < MAX_INTERFACES =>
            {
                // The high bit chooses powers of two over powers of ten.
                let base: u64 = if described.if_tsresol < 0x80 { 10 } else { 2 };
                let power = described.if_tsresol & 0x7f;
                interfaces.push(Interface {
                    link_type: described.linktype.0,
                    ticks_per_second: base.saturating_pow(power.into()),
                });
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(record)) => {
                let ticks = u64::from(record.ts_high) << 32 | u64::from(record.ts_low);
                let frame = record.data.get(..record.caplen as usize).unwrap_or(record.data);
                dissector.dissect(interfaces.get(record.if_id as usize), Some(ticks), frame, take)?;
            }
            PcapBlockOwned::NG(Block::SimplePacket(record)) => {
                dissector.dissect(interfaces.first(), None, record.data, take)?
            }
            PcapBlockOwned::NG(_) => {}
        }
        reader.consume_noshift(len);
    };
    Ok(dissector.warnings(ending))
}

/// Whether a pcapng block claims less than its own framing, on which the library's arithmetic can overflow.
/// The byte order does not matter, as such a length is zero or past the buffer in the other.
fn is_short_block(block: &[u8]) -> bool {
    let len = block.get(4..).and_then(<[u8]>::first_chunk);
    len.is_some_and(|&len| u32::from_le_bytes(len).min(u32::from_be_bytes(len)) < 12)
}

impl Dissector {
    fn dissect(
        &mut self,
        interface: Option<&Interface>,
        ticks: Option<u64>,
        frame: &[u8],
        take: Take<'_>,
    ) -> Result<(), InputError> {
        self.packets += 1;
        let Some(&Interface { link_type, ticks_per_second }) = interface else { return Ok(()) };
        if let Some(ticks) = ticks {
            let nanos = u128::from(ticks % ticks_per_second) * 1_000_000_000 / u128::from(ticks_per_second);
            self.at = Duration::new(ticks / ticks_per_second, nanos as u32);
        }
        let mut result = Ok(());
        let unwrapped = link_layer::unwrap(link_type, frame, &mut |packet| {
            if result.is_ok() {
                result = self.on_ip(packet, take).unwrap_or(Ok(()));
            }
        });
        match unwrapped {
            Ok(()) => {}
            Err(Unreadable::Encrypted) => self.encrypted += 1,
            Err(Unreadable::LinkType) => {
                self.unknown_links.insert(link_type & 0xffff);
            }
        }
        result
    }

    /// Returns what `take` did, or `None` if the packet completes no UDP datagram.
    fn on_ip(&mut self, packet: &[u8], take: Take<'_>) -> Option<Result<(), InputError>> {
        let sliced = LaxSlicedPacket::from_ip(packet).ok()?;
        let ends: [IpAddr; 2] = match sliced.net.as_ref()? {
            LaxNetSlice::Ipv4(ip) => [ip.header().source().into(), ip.header().destination().into()],
            LaxNetSlice::Ipv6(ip) => [ip.header().source().into(), ip.header().destination().into()],
            _ => return None,
        };
        let payload = sliced.ip_payload().filter(|payload| payload.ip_number == IpNumber::UDP)?;
        if !payload.fragmented {
            return self.on_udp(ends, payload.payload, take);
        }
        self.fragment_count += 1;
        let count = self.fragment_count;
        if count.is_multiple_of(REASSEMBLY_WINDOW / 4) {
            self.fragments.retain(|&latest| latest + REASSEMBLY_WINDOW > count);
        }
        let whole =
            self.fragments.process_sliced_packet(&SlicedPacket::from_ip(packet).ok()?, count, ()).ok()??;
        let result = self.on_udp(ends, &whole.payload, take);
        self.fragments.return_buf(whole);
        result
    }

    fn on_udp(
        &mut self,
        [from, to]: [IpAddr; 2],
        datagram: &[u8],
        take: Take<'_>,
    ) -> Option<Result<(), InputError>> {
        let (header, captured) = datagram.split_first_chunk::<UDP_HEADER>()?;
        let field = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let len = usize::from(field(4)).checked_sub(UDP_HEADER).unwrap_or(captured.len());
        let payload = if len <= captured.len() {
            &captured[..len]
        } else {
            // Zeros stand in for what the snap length cut off, which keeps sizes and rates right.
            self.cut_short += 1;
            self.padded.clear();
            self.padded.extend_from_slice(captured);
            self.padded.resize(len, 0);
            &self.padded
        };
        Some(take(Captured {
            at: self.at,
            source: (from, field(0)).into(),
            destination: (to, field(2)).into(),
            payload,
        }))
    }

    fn warnings(self, ending: Option<&str>) -> Vec<String> {
        let Self { packets, cut_short, encrypted, unknown_links, .. } = self;
        let mut warnings = Vec::new();
        if let Some(fault) = ending {
            warnings.push(format!("the capture {fault} after packet {packets}; it was read up to there"));
        }
        if cut_short > 0 {
            warnings.push(format!(
                "{cut_short} datagrams were cut by the snap length, so codecs and frame types may be missed"
            ));
        }
        if encrypted > 0 {
            warnings.push(format!(
                "{encrypted} Wi-Fi frames are encrypted and were skipped; capture on a managed interface"
            ));
        }
        for link in unknown_links.iter().take(8) {
            warnings.push(format!("packets of link type {link} were skipped, as it is not supported"));
        }
        warnings
    }
}
