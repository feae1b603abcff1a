//! The flags that override the detection of codecs.

use std::path::PathBuf;

use airmend_agent::{CodecOverrides, PayloadType, read_text};
use airmend_media::{Codec, Declared};
use anyhow::{Context, bail};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

fn codec_parser() -> impl TypedValueParser<Value = Codec> {
    let by_name = |name: String| {
        Codec::ALL
            .iter()
            .copied()
            .find(|codec| codec.name().eq_ignore_ascii_case(&name))
            .ok_or("no such codec")
    };
    PossibleValuesParser::new(Codec::ALL.iter().map(|codec| codec.name())).try_map(by_name)
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Video")]
pub struct MediaOptions {
    /// The video's codec [default: detected]
    #[arg(long, value_name = "NAME", value_parser = codec_parser(), ignore_case = true)]
    pub codec: Option<Codec>,

    /// A session description that says what each RTP payload type carries [default: detected]
    #[arg(long, value_name = "FILE")]
    pub sdp: Option<PathBuf>,
}

impl MediaOptions {
    pub fn overrides(&self) -> anyhow::Result<CodecOverrides> {
        let mut overrides = CodecOverrides::default();
        overrides.codec = self.codec;
        if let Some(path) = &self.sdp {
            overrides.payloads =
                declarations(&read_text(path)?).with_context(|| path.display().to_string())?;
        }
        Ok(overrides)
    }
}

/// Reads the media sections. Files that people type often lack the session's own lines, which say nothing here.
fn declarations(text: &str) -> anyhow::Result<Vec<PayloadType>> {
    let lines =
        text.lines().map(str::trim).filter(|line| line.starts_with("m=") || line.starts_with("a=rtpmap:"));
    let tidy: String = ["v=0", "o=- 0 0 IN IP4 0.0.0.0", "s=-", "t=0 0"]
        .into_iter()
        .chain(lines)
        .flat_map(|line| [line, "\r\n"])
        .collect();
    let session = sdp_types::Session::parse(tidy.as_bytes())
        .map_err(|_| anyhow::anyhow!("an m= line is malformed; write it as: m=video 5004 RTP/AVP 96"))?;
    let mut payloads = Vec::new();
    for media in &session.medias {
        for map in media.attributes.iter().filter_map(|attribute| attribute.value.as_deref()) {
            let parsed = map
                .split_once(char::is_whitespace)
                .and_then(|(number, name)| Some((number.parse::<u8>().ok()?, name.trim())));
            let Some((payload_type, name)) = parsed else {
                bail!("'a=rtpmap:{map}' is malformed; write it as: a=rtpmap:96 H264/90000")
            };
            let name = name.split('/').next().unwrap_or_default().to_ascii_lowercase();
            let codec = match name.as_str() {
                "mp4v-es" | "mpeg4-generic" => Some(Codec::Mpeg4),
                "mpv" => Some(Codec::Mpeg2),
                other => Codec::ALL.iter().copied().find(|codec| codec.name() == other),
            };
            let declared = match name.as_str() {
                "rtx" | "ulpfec" | "flexfec" | "flexfec-03" => Declared::Retransmission,
                "mp2t" => Declared::TransportStream,
                _ if media.media.eq_ignore_ascii_case("audio") => Declared::Audio,
                _ if media.proto.contains("SAVP") => Declared::EncryptedVideo(codec),
                _ => Declared::Video(codec),
            };
            payloads.push(PayloadType { port: media.port, number: payload_type, declared });
        }
    }
    if session.medias.is_empty() {
        bail!("this is no session description: it has no m= line");
    }
    Ok(payloads)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_type_means_what_its_own_port_declares() {
        let text = "SDP:\r\nv=0\r\nm=audio 5002 RTP/AVP 96\r\na=rtpmap:96 opus/48000/2\r\n\r\n\
                    m=video 5004 RTP/AVP 96 97\r\na=rtpmap:96 H265/90000\r\na=rtpmap:97 rtx/90000\r\n";
        let mut overrides = CodecOverrides::default();
        overrides.payloads = declarations(text).unwrap();
        let video = (96, Declared::Video(Some(Codec::H265)));
        assert_eq!(overrides.for_port(5002).payloads[0], (96, Declared::Audio));
        assert_eq!(overrides.for_port(5004).payloads[..2], [video, (97, Declared::Retransmission)]);
        assert_eq!(overrides.for_port(9).payloads[0], video);
        assert!(declarations("hello").unwrap_err().to_string().contains("no m= line"));
    }
}
