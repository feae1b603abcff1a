//! Describes a stream and its standard parity for a player (RFC 8866; grouped as in RFC 5956).

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write as _;
use std::net::SocketAddr;
use std::path::Path;

use airmend_core::{Format, Sender};
use airmend_linux::Inbox;
use airmend_media::{Codec, Rtp};
use anyhow::Context;

use super::protector::Protector;

/// RFC 3551's payload type for MPEG-TS.
const MP2T: u8 = 33;

/// A codec that is not known after this many sources is left out.
const PATIENCE: u64 = 400;

pub struct SdpFile {
    file: File,
    to: SocketAddr,
    ttl: u8,
}

impl SdpFile {
    pub fn create(path: &Path, to: SocketAddr, ttl: u8) -> anyhow::Result<Self> {
        Ok(Self {
            file: File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
            to,
            ttl,
        })
    }

    /// Writes the file if the stream is now known, and returns whether it was.
    pub fn write_once_known(&mut self, protector: &Protector, sources: &Inbox) -> bool {
        let sender = &protector.sender;
        let is_known = (sender.video().codec().is_some() || sender.stats().sources > PATIENCE)
            && (sender.config().format != Format::St2022 || sender.matrix().is_some());
        let Some(rtp) = sources.iter().find_map(|source| Rtp::parse(source.bytes)).filter(|_| is_known)
        else {
            return false;
        };
        match self.file.write_all(self.describe(sender, rtp.payload_type()).as_bytes()) {
            Ok(()) => protector.notices.say(format_args!("the session description is written")),
            Err(error) => {
                protector.notices.say(format_args!("cannot write the session description: {error}"))
            }
        }
        true
    }

    fn describe(&self, sender: &Sender, payload_type: u8) -> String {
        let (config, ip, port) = (sender.config(), self.to.ip(), self.to.port());
        let (family, parity_type) = (if ip.is_ipv6() { "IP6" } else { "IP4" }, config.parity_payload_type());
        let scope = if ip.is_ipv4() && ip.is_multicast() { format!("/{}", self.ttl) } else { String::new() };
        let encoding = match sender.video().codec() {
            _ if payload_type == MP2T => Some("MP2T".into()),
            Some(Codec::Mpeg4) => Some("MP4V-ES".into()),
            Some(Codec::Mpeg2) => Some("MPV".into()),
            codec => codec.map(|codec| codec.name().to_uppercase()),
        };
        let offsets = config.format.port_offsets();
        let group: String = offsets.iter().map(|offset| format!(" parity{offset}")).collect();
        let mut text = format!(
            "v=0\no=- 0 0 IN {family} {ip}\ns=airmend\nc=IN {family} {ip}{scope}\nt=0 0\na=group:FEC-FR video{group}\n"
        );
        _ = writeln!(text, "m=video {port} RTP/AVP {payload_type}\na=mid:video");
        encoding.iter().for_each(|name| _ = writeln!(text, "a=rtpmap:{payload_type} {name}/90000"));
        for (index, offset) in offsets.iter().enumerate() {
            _ = writeln!(text, "m=application {} RTP/AVP {parity_type}\na=mid:parity{offset}", port + offset);
            _ = match sender.matrix() {
                None => writeln!(text, "a=rtpmap:{parity_type} ulpfec/90000"),
                // In RFC 6015's terms, a row is the one column of a matrix that is one packet wide.
                Some(matrix) => {
                    let (across, down) = [(matrix.columns, matrix.rows), (1, matrix.columns)][index];
                    let window = config.latency.as_micros();
                    writeln!(
                        text,
                        "a=rtpmap:{parity_type} 1d-interleaved-parityfec/90000\na=fmtp:{parity_type} L={across}; D={down}; repair-window={window}"
                    )
                }
            };
        }
        text.replace('\n', "\r\n")
    }
}
