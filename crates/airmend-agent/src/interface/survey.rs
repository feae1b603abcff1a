//! Looks at all interfaces while an agent finds no video, to say where that has gone.

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use airmend_core::flows::may_start_video;
use airmend_linux::intercept::{Direction, Glimpse, Glimpsed, survey};
use airmend_media::is_rtps;

use super::host::list_interfaces;
use crate::status::Diagnosis;

/// One look lasts for a dozen frames, or this many packets on a busy host.
const SPAN: Duration = Duration::from_millis(400);
const MOST_PACKETS: usize = 500;

/// So many packets of this length in one look make a stream. Sound and lookups are shorter.
const MIN_PACKETS: u32 = 5;
const MIN_LENGTH: usize = 400;

/// A hole in TCP counts for so many looks, which is a minute.
const HOLE_MEMORY: u32 = 30;

const RTSP_PORTS: [u16; 2] = [554, 8554];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Video,
    Rtps,
    Fragments,
    /// With the port that it goes to.
    WireGuard(u16),
    RtspOverTcp,
}

impl Kind {
    fn of(glimpse: &Glimpse<'_>) -> Option<Self> {
        match glimpse.what {
            _ if glimpse.len < MIN_LENGTH => None,
            Glimpsed::UdpFragment { start } | Glimpsed::Udp { payload: start, .. } if is_rtps(start) => {
                Some(Self::Rtps)
            }
            Glimpsed::UdpFragment { .. } => Some(Self::Fragments),
            Glimpsed::Udp { ports: [_, to], payload: [4, 0, 0, 0, ..] } => Some(Self::WireGuard(to)),
            Glimpsed::Udp { payload, .. } => may_start_video(payload).then_some(Self::Video),
            // RTP that is interleaved in RTSP (RFC 2326, section 10.12).
            Glimpsed::Tcp { payload: [b'$', _, _, _, 0x80..=0xbf, ..], .. } => Some(Self::RtspOverTcp),
            Glimpsed::Tcp { ports, .. } => {
                ports.iter().any(|port| RTSP_PORTS.contains(port)).then_some(Self::RtspOverTcp)
            }
            _ => None,
        }
    }
}

#[derive(Debug)]
struct Stream {
    interface: String,
    direction: Direction,
    kind: Kind,
    /// For TCP, whether segments were missing by the time that it came here.
    has_holes: bool,
}

#[derive(Default)]
pub(super) struct Survey {
    streams: Vec<Stream>,
    under_way: Option<mpsc::Receiver<Vec<Stream>>>,
    /// The looks since TCP last had a hole. One look is too short to show a rare loss each time.
    looks_since_hole: Option<u32>,
}

impl Survey {
    /// Takes in the last look, and starts another if the agent still has no flow.
    pub fn review(&mut self, is_wanted: bool) {
        match self.under_way.as_ref().map(mpsc::Receiver::try_recv) {
            Some(Ok(streams)) => {
                let has_holes = streams.iter().any(|stream| stream.has_holes);
                self.looks_since_hole = if has_holes {
                    Some(0)
                } else {
                    self.looks_since_hole.map(|looks| looks + 1).filter(|&looks| looks < HOLE_MEMORY)
                };
                self.streams = streams;
            }
            Some(Err(mpsc::TryRecvError::Empty)) => return,
            _ => {}
        }
        self.under_way = is_wanted.then(|| {
            let (reply, result) = mpsc::channel();
            // Without the thread there is no survey, and the diagnosis is only less exact.
            _ = thread::Builder::new().name("survey".into()).spawn(move || reply.send(look()));
            result
        });
        if !is_wanted {
            self.streams.clear();
        }
    }

    /// Why an agent that works on what crosses `name` in this direction has no video.
    pub fn diagnose(&self, name: &str, direction: Direction) -> Diagnosis {
        let (ours, opposite, other_role) = match direction {
            Direction::Out => ("leaves", "comes in", "repair"),
            Direction::In => ("comes in", "leaves", "protect"),
        };
        let is_here = |stream: &&Stream| stream.interface == name && stream.direction == direction;
        let video =
            || self.streams.iter().filter(|stream| stream.kind == Kind::Video && stream.interface != "lo");
        let is_tcp_here = |stream: &Stream| stream.kind == Kind::RtspOverTcp && stream.interface == name;
        if direction == Direction::Out
            && self.looks_since_hole.is_some()
            && self.streams.iter().any(is_tcp_here)
        {
            return Diagnosis::not_working(
                "RTSP comes over TCP, and loses packets before this host, where airmend cannot repair them",
                "keep TCP, which repairs them; protect would have to run before that hop",
            );
        }
        if let Some(stream) = self.streams.iter().find(is_here) {
            return diagnose_unusable(stream.kind, name);
        }
        let elsewhere = video().find(|stream| stream.direction == direction).map(|stream| &stream.interface);
        if video().any(|stream| stream.interface == name) {
            let or_else = elsewhere.map(|other| format!(", or use --iface {other}")).unwrap_or_default();
            Diagnosis::not_working(
                format!("video {opposite} by {name} and none {ours}, so the agents may be swapped"),
                format!("run 'airmend {other_role}' here{or_else}"),
            )
        } else if let Some(other) = elsewhere {
            Diagnosis::not_working(
                format!("video {ours} by {other}, and not by {name}"),
                format!("use --iface {other}"),
            )
        } else {
            Diagnosis::not_needed(format!("no video {ours} by {name}"))
        }
    }
}

fn diagnose_unusable(kind: Kind, name: &str) -> Diagnosis {
    match kind {
        Kind::Video => Diagnosis::not_working(
            format!("RTP or MPEG-TS crosses {name}, but is not taken up as video"),
            "name its port with --flow, and see that no rule leaves it out",
        ),
        Kind::Rtps => Diagnosis::not_working(
            format!("ROS 2 or another DDS sends by {name}, and only video is taken up unasked"),
            "give protect --flow rtps",
        ),
        Kind::Fragments => Diagnosis::not_working(
            format!("fragmented datagrams cross {name}, but are not taken up as video"),
            "name their port with protect's --flow",
        ),
        Kind::WireGuard(port) => Diagnosis::not_working(
            format!("what crosses {name} is inside WireGuard, where video cannot be recognised"),
            format!("give protect --flow :{port}"),
        ),
        Kind::RtspOverTcp => Diagnosis::not_working(
            format!("RTSP crosses {name} over TCP, and airmend works on UDP"),
            "if the camera is on Wi-Fi itself, keep TCP; if it is wired, have the player ask for UDP, as with ffmpeg's \
             -rtsp_transport udp",
        ),
    }
}

fn look() -> Vec<Stream> {
    let mut counts = BTreeMap::<_, u32>::new();
    let mut connections = BTreeMap::new();
    let mut has_holes = false;
    _ = survey(SPAN, MOST_PACKETS, |glimpse| {
        if let Some(kind) = Kind::of(&glimpse) {
            *counts.entry((kind, glimpse.interface, glimpse.is_outgoing)).or_default() += 1;
            if let Glimpsed::Tcp { ports, sequence, len, .. } = glimpse.what {
                let end = sequence.wrapping_add(len as u32);
                let expected: &mut u32 =
                    connections.entry((glimpse.interface, glimpse.is_outgoing, ports)).or_insert(sequence);
                has_holes |= sequence.wrapping_sub(*expected) as i32 > MIN_LENGTH as i32;
                if end.wrapping_sub(*expected) as i32 > 0 {
                    *expected = end;
                }
            }
        }
    });
    counts.retain(|_, packets| *packets >= MIN_PACKETS);
    let interfaces = if counts.is_empty() { Vec::new() } else { list_interfaces().unwrap_or_default() };
    let stream = |(kind, index, is_outgoing)| {
        let interface = interfaces.iter().find(|interface| interface.index == index)?.name.clone();
        Some(Stream {
            interface,
            direction: if is_outgoing { Direction::Out } else { Direction::In },
            kind,
            has_holes,
        })
    };
    counts.into_keys().filter_map(stream).collect()
}
