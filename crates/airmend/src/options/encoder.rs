//! The flags that steer an encoder.

use std::fmt;
use std::path::{Path, PathBuf};

use airmend_agent::{Address, EncoderControl, ProtectConfig};
use airmend_core::BitrateRange;
use clap::Args;

use super::units;
use crate::usage::{Usage, agent_error, bad_flag};

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Encoder")]
pub struct EncoderOptions {
    /// Ask the encoder for a bit rate that fits, and for key frames: rtcp[=ADDR], http=URL or exec=PROGRAM. Repeatable
    ///
    /// rtcp sends REMB, TMMBR, PLI and FIR to where the media comes from, or to ADDR. A URL with {kbit} or {bit} in it
    /// sets the rate, and any other asks for a key frame. A program reads the lines 'bitrate BITS' and 'keyframe'.
    #[arg(long, value_name = "HOW")]
    encoder: Vec<ControlText>,

    /// The least to ask the encoder for [default: 100kbit]
    #[arg(long, value_name = "RATE", value_parser = units::rate, requires = "encoder")]
    min_bitrate: Option<f64>,

    /// The most to ask for: the rate that the camera is set to. A URL or a program that sets the rate needs it
    #[arg(long, value_name = "RATE", value_parser = units::rate, requires = "encoder")]
    max_bitrate: Option<f64>,

    /// Where a program's relative path starts.
    #[arg(skip)]
    pub folder: PathBuf,
}

/// A value of `--encoder`. It may hold a password, and clap would quote it in an error, so it is read later.
#[derive(Clone, PartialEq)]
struct ControlText(String);

impl From<String> for ControlText {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for ControlText {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("ControlText").finish_non_exhaustive()
    }
}

impl EncoderOptions {
    /// Looks up the hosts that the flags name.
    pub fn apply(&self, config: &mut ProtectConfig) -> anyhow::Result<()> {
        for ControlText(text) in &self.encoder {
            config.encoder.push(self.control(text)?);
        }
        if !self.encoder.is_empty() {
            let range = config.sender.encoder.insert(BitrateRange::default());
            range.min = self.min_bitrate.map_or(range.min, |rate| rate as u64);
            range.max = self.max_bitrate.map(|rate| rate as u64);
        }
        Ok(())
    }

    fn control(&self, text: &str) -> anyhow::Result<EncoderControl> {
        let bad_address = |cause: &dyn fmt::Display| bad_flag(format_args!("encoder rtcp=ADDR: {cause}"));
        Ok(match text.split_once('=') {
            None if text == "rtcp" => EncoderControl::Rtcp,
            Some(("rtcp", address)) => {
                let address: Address = address.parse().map_err(|cause| bad_address(&cause))?;
                EncoderControl::RtcpTo(address.resolve().map_err(|cause| bad_address(&cause))?)
            }
            Some(("http", url)) => EncoderControl::Http(url.parse().map_err(agent_error)?),
            Some(("exec", line)) => self.program(line)?,
            _ if text.starts_with("http://") || text.starts_with("https://") => {
                anyhow::bail!(bad_flag("encoder takes a URL after http=, as in http=http://HOST/PATH"))
            }
            _ => anyhow::bail!(bad_flag("encoder must be rtcp, rtcp=ADDR, http=URL or exec=PROGRAM")),
        })
    }

    /// A file's path stands as it is. Any other line is cut into words, with quotes and with no expansion.
    fn program(&self, line: &str) -> Result<EncoderControl, Usage> {
        let words =
            if self.folder.join(line).is_file() { Some(vec![line.into()]) } else { shlex::split(line) };
        let words = words.ok_or_else(|| bad_flag("encoder exec=PROGRAM: a quote is not closed"))?;
        let (name, args) =
            words.split_first().ok_or_else(|| bad_flag("encoder exec=PROGRAM: name a program"))?;
        let is_path = Path::new(name).components().count() > 1;
        let program = if is_path { self.folder.join(name) } else { name.into() };
        Ok(EncoderControl::Exec { program, args: args.to_vec() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_url_gets_a_hint_that_does_not_quote_it() {
        for url in ["http://root:secret@127.0.0.1/x", "http://root:secret@127.0.0.1/x?rate={kbit}"] {
            let error = EncoderOptions::default().control(url).unwrap_err().to_string();
            assert!(error.contains("http=http://") && !error.contains("secret"), "{error}");
        }
    }

    #[test]
    fn a_command_line_is_cut_into_words_and_nothing_in_it_is_expanded() {
        let options = EncoderOptions { folder: "/etc/airmend".into(), ..EncoderOptions::default() };
        let args = ["a b", "$HOME;", "*"].map(String::from).to_vec();
        assert_eq!(
            options.control("exec=./hook 'a b' $HOME; *").unwrap(),
            EncoderControl::Exec { program: "/etc/airmend/hook".into(), args }
        );
        assert_eq!(
            options.control("exec=cat").unwrap(),
            EncoderControl::Exec { program: "cat".into(), args: Vec::new() }
        );
    }
}
