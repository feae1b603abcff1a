//! What a probe's findings come to: whether airmend helps, the figures, and the two commands to run.

use std::path::Path;
use std::time::Duration;

use airmend_agent::Address;
use airmend_agent::advice::{LONGEST_WAIT, wait_for};
use airmend_core::SenderConfig;
use airmend_sim::Score;
use airmend_sim::probe::{Findings, LinkFigures};
use serde_json::{Value, json};

use crate::output::{bit_rate, percent, printable, table, wrap};
use crate::row;

/// Shares of frames that are closer than this count as equal. It is one frame in seven seconds.
const EQUAL: f64 = 0.005;

/// With fewer frames on time than this, the picture freezes every few seconds.
const WATCHABLE: f64 = 0.95;

/// A link that is too slow for this share of the time needs the stream fitted to it.
const OFTEN: f64 = 0.03;

/// Key frames and repair need this many times the stream's rate.
const AMPLE_ROOM: f64 = 1.3;

/// The usual `--max-wait`.
const USUAL_WAIT: Duration = Duration::from_secs(1);

pub struct Verdict<'a> {
    pub findings: &'a Findings,
    latency: Duration,
    /// The verdict, and then a sentence on each thing that the link calls for.
    pub sentences: Vec<String>,
    pub commands: [String; 2],
}

impl<'a> Verdict<'a> {
    pub fn new(findings: &'a Findings, config: &SenderConfig, to: &Address, key_file: Option<&Path>) -> Self {
        let (without, with) = (findings.bare.on_time_frames, findings.airmend.on_time_frames);
        let headline = match with - without {
            _ if without >= 1.0 - EQUAL => "You do not need airmend on this link, as it is now.",
            gain if gain <= EQUAL => "Repair alone does not help on this link.",
            _ if with < WATCHABLE => "airmend helps on this link, but the picture still freezes.",
            _ => "airmend helps on this link.",
        };
        let figures = format!(
            "With it {} of the frames were on time, and {} without.",
            percent(with),
            percent(without)
        );
        let mut advice = Advice {
            sentences: vec![headline.into(), figures],
            config: config.clone(),
            flags: String::new(),
        };
        if with < 1.0 - EQUAL {
            advice.add_cures(findings);
        }

        let Advice { sentences, config: SenderConfig { latency, max_wait, marks, .. }, mut flags } = advice;
        if latency != SenderConfig::default().latency {
            flags += &format!(" --latency {latency:?}");
        }
        flags.extend(max_wait.map(|wait| format!(" --max-wait {wait:?}")));
        flags.extend(marks.reference.map(|class| format!(" --dscp {class}")));
        let key = key_file
            .map(|path| format!(" --key-file {}", quoted(&path.to_string_lossy())))
            .unwrap_or_default();
        let to = to.to_string();
        let port = to.rsplit(':').next().unwrap_or_default();
        let [camera, player] = if ["5000", "5004"].contains(&port) { [6000, 6004] } else { [5000, 5004] };
        let commands = [
            format!("airmend protect --listen :{camera} --to {}{key}{flags}", quoted(&to)),
            format!("airmend repair --listen :{port} --to 127.0.0.1:{player}{key}"),
        ];
        Self { findings, latency: config.latency, sentences, commands }
    }

    /// The link's figures, each with its name.
    pub fn link_rows(&self) -> Vec<(&'static str, String)> {
        let link = &self.findings.link;
        let mut loss = percent(link.loss);
        if link.random_loss.rate > 0.0 {
            loss += &format!(
                ", {} at random in runs of {:.1} packets",
                percent(link.random_loss.rate),
                link.random_loss.length
            );
        }
        let silences = match (link.stalls.len(), link.outages.len()) {
            (0, 0) => "none".into(),
            (stalls, outages) => format!(
                "{stalls} stalls and {outages} outages, the longest of {:.0} ms",
                millis(link.longest_silence())
            ),
        };
        let mut delay = link
            .round_trip
            .map_or("nothing came back".into(), |trip| format!("{:.1} ms round trip", millis(trip)));
        if !link.wait.is_zero() {
            delay += &format!(", and {:.0} ms behind other traffic", millis(link.wait));
        }
        let reordering = if link.reordering.is_zero() {
            "none".into()
        } else {
            format!("by up to {:.1} ms", millis(link.reordering))
        };
        let mut room = link.room.map_or("over 75 Mbit/s".into(), bit_rate);
        room.extend(link.is_policed.then_some(", beyond which all is dropped"));
        room.extend(
            (link.too_slow > 0.0)
                .then(|| format!(", and less than the stream for {} of the time", percent(link.too_slow))),
        );
        vec![
            ("loss", loss),
            ("silences", silences),
            ("delay", delay),
            ("reordering", reordering),
            ("room", room),
        ]
    }

    pub fn text(&self) -> String {
        let Findings { bare, airmend, byte_overhead, .. } = self.findings;
        let rows = [
            row!["", format!("frames within {:?}", self.latency), "packets lost or late", "extra bytes"],
            row!["no agents", percent(bare.on_time_frames), percent(bare.residual_loss), percent(0.0)],
            row![
                "airmend",
                percent(airmend.on_time_frames),
                percent(airmend.residual_loss),
                percent(*byte_overhead)
            ],
        ];
        let link: String =
            self.link_rows().iter().map(|(name, figure)| format!("{name:>10}: {figure}\n")).collect();
        let [protect, repair] = self.commands.each_ref().map(|command| printable(command));
        format!(
            "{}\n{}\n{link}\nTo use airmend, end the probe at the viewer's end. Run the first near the camera, and the second there:\n  {protect}\n  {repair}\n",
            wrap(&self.sentences.join(" ")),
            table(&rows),
        )
    }

    pub fn json(&self) -> Value {
        let Findings { bare, airmend, byte_overhead, link, .. } = self.findings;
        let outcome = |score: &Score, overhead: f64| json!({"on_time_frames": score.on_time_frames, "residual_loss": score.residual_loss, "byte_overhead": overhead});
        json!({
            "verdict": self.sentences.join(" "),
            "latency_ms": millis(self.latency),
            "bare": outcome(bare, 0.0),
            "airmend": outcome(airmend, *byte_overhead),
            "link": {
                "loss": link.loss,
                "random_loss": link.random_loss.rate,
                "mean_burst": link.random_loss.length,
                "stalls": link.stalls.len(),
                "outages": link.outages.len(),
                "longest_silence_ms": millis(link.longest_silence()),
                "round_trip_ms": link.round_trip.map(millis),
                "wait_ms": millis(link.wait),
                "reordering_ms": millis(link.reordering),
                "room_bps": link.room.map(f64::round),
                "policed": link.is_policed,
                "too_slow": link.too_slow,
            },
            "commands": self.commands,
        })
    }
}

/// The settings that a link calls for, and why.
struct Advice {
    sentences: Vec<String>,
    config: SenderConfig,
    flags: String,
}

impl Advice {
    fn add_cures(&mut self, findings: &Findings) {
        let link: &LinkFigures = &findings.link;
        let latency = self.config.latency;
        let before = self.sentences.len();
        // Key frames that overflow a short queue need more room still.
        let needed_room = if link.overflows { 2.0 * AMPLE_ROOM } else { AMPLE_ROOM };
        let is_tight = link.room.filter(|&room| room < needed_room * findings.stream_rate);
        if is_tight.is_some() || link.too_slow >= OFTEN {
            self.flags += " --shed";
            let limit = is_tight
                .map_or("lower".into(), |room| format!("under {}", bit_rate(0.85 * room / needed_room)));
            self.sentences.push(format!(
                "The link is too slow for this stream at times. Set the camera {limit}, or let --encoder do so; --shed drops whole frames to fit."
            ));
        }
        if link.wait > latency / 2 && self.config.marks.reference.is_none() {
            self.flags += " --dscp af41";
            self.sentences.push(
                "Other traffic fills the link's queue. With --dscp af41, Wi-Fi sends the video first.".into(),
            );
        }
        let longest_outage =
            link.outages.iter().map(|outage| outage.end - outage.start).max().unwrap_or_default();
        let needed_wait = wait_for(longest_outage).min(LONGEST_WAIT);
        if !link.outages.is_empty() && needed_wait > self.config.max_wait.unwrap_or(USUAL_WAIT) {
            self.config.max_wait = Some(needed_wait);
        }
        if link.longest_silence() > latency {
            self.sentences
                .push("While the link is silent, only a second --path keeps the picture going.".into());
        }
        if self.sentences.len() == before && findings.airmend.on_time_frames < WATCHABLE {
            let mut lateness = findings.airmend.lateness.clone();
            lateness.sort();
            let of_nearly_all = lateness.get(lateness.len() * 99 / 100).copied().unwrap_or_default();
            let longer = (latency * (1 + of_nearly_all.div_duration_f64(latency).ceil().max(1.0) as u32))
                .min(LONGEST_WAIT);
            self.config.latency = longer;
            self.config.max_wait = Some(self.config.max_wait.unwrap_or(USUAL_WAIT).max(longer));
            self.sentences.push(format!("Frames need more than {latency:?} here, so allow them {longer:?}."));
        }
    }
}

fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

/// A word as a shell needs it.
fn quoted(word: &str) -> String {
    shlex::try_quote(word).map_or_else(|_| word.into(), Into::into)
}
