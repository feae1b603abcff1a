//! Describes a stream and its standard parity for a player (RFC 8866; grouped as in RFC 5956).

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write as _;
use std::net::SocketAddr;

use airmend_core::{Format, Sender};
use airmend_media::{Codec, Rtp};

use crate::config::SdpConfig;
use crate::error::Error;
use crate::flow_log::FlowLog;

/// RFC 3551's payload type for MPEG-TS.
const MP2T: u8 = 33;

/// A codec that is not known after this many media packets is left out.
const CODEC_PACKETS: u64 = 400;

pub(super) struct SdpFile {
    file: File,
    to: SocketAddr,
    ttl: u8,
    /// The camera's own description, if the user gave it.
    original: String,
}

impl SdpFile {
    pub fn create(config: &SdpConfig, to: SocketAddr, ttl: u8) -> Result<Self, Error> {
        let file = File::create(&config.path)
            .map_err(Error::context(format_args!("cannot write {}", config.path.display())))?;
        Ok(Self { file, to, ttl, original: config.original.clone() })
    }

    /// Writes the file if the stream is now known, and returns whether it was.
    pub fn write_once_known<'a>(
        &mut self,
        sender: &Sender,
        mut media: impl Iterator<Item = &'a [u8]>,
        log: &FlowLog,
    ) -> bool {
        let is_known = (sender.video().codec().is_some() || sender.stats().sources > CODEC_PACKETS)
            && (sender.config().format != Format::St2022 || sender.matrix().is_some());
        let Some(rtp) = media.find_map(Rtp::parse).filter(|_| is_known) else {
            return false;
        };
        match self.file.write_all(self.describe(sender, rtp.payload_type()).as_bytes()) {
            Ok(()) => log.info("the session description is written"),
            Err(error) => log.warn(format_args!("cannot write the session description: {error}")),
        }
        true
    }

    fn describe(&self, sender: &Sender, payload_type: u8) -> String {
        let config = sender.config();
        let ip = self.to.ip();
        let port = self.to.port();
        let family = if ip.is_ipv6() { "IP6" } else { "IP4" };
        let parity_type = config.parity_payload_type();
        let scope = if ip.is_ipv4() && ip.is_multicast() { format!("/{}", self.ttl) } else { String::new() };
        let offsets = config.format.port_offsets();
        let offsets =
            if sender.matrix().is_none_or(|matrix| matrix.has_rows()) { offsets } else { &offsets[..1] };
        let group: String = offsets.iter().map(|offset| format!(" parity{offset}")).collect();
        let mut text = format!(
            "v=0\no=- 0 0 IN {family} {ip}\ns=airmend\nc=IN {family} {ip}{scope}\nt=0 0\na=group:FEC-FR video{group}\n"
        );
        _ = writeln!(text, "m=video {port} RTP/AVP {payload_type}\na=mid:video");
        text += &self.describe_payload(sender, payload_type);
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

    fn describe_payload(&self, sender: &Sender, payload_type: u8) -> String {
        let starts = [format!("a=rtpmap:{payload_type} "), format!("a=fmtp:{payload_type} ")];
        let theirs: String = (self.original.split("m=video").nth(1).unwrap_or_default().lines())
            .map(str::trim)
            .take_while(|line| !line.starts_with("m="))
            .filter(|line| starts.iter().any(|start| line.starts_with(start)))
            .flat_map(|line| [line, "\n"])
            .collect();
        let [map, parameters] = starts;
        match sender.video().codec() {
            _ if !theirs.is_empty() => theirs,
            _ if payload_type == MP2T => format!("{map}MP2T/90000\n"),
            // The default mode forbids the fragments that nearly every camera sends.
            Some(Codec::H264) => format!("{map}H264/90000\n{parameters}packetization-mode=1\n"),
            Some(Codec::Mpeg4) => format!("{map}MP4V-ES/90000\n"),
            Some(Codec::Mpeg2) => format!("{map}MPV/90000\n"),
            Some(codec) => format!("{map}{}/90000\n", codec.name().to_uppercase()),
            None => String::new(),
        }
    }
}
