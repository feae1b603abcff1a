//! A real link as `airmend probe` has measured it, and its text form. `docs/probe.md` has the format.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use super::error::{InputError, at_line, invalid};
use super::text::Lines;
use crate::capacity::Capacity;
use crate::cycle::Cycle;
use crate::link::LinkSettings;
use crate::loss::{Bursts, Loss};

/// The first line, less the format's version.
const TITLE: &str = "airmend link record";
const VERSION: &str = "1";

/// The longest record, in seconds, and the most lines in one.
const LONGEST: f64 = 3600.0;
const MAX_LINES: usize = 20_000;

/// What a link did, with no word of whose it is.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkRecord {
    pub(crate) length: Duration,
    /// The bits a second of video that the probe sent.
    pub(crate) bit_rate: f64,
    /// Half of the shortest round trip.
    pub(crate) delay: Duration,
    pub(crate) jitter: Duration,
    /// Bits a second.
    pub(crate) policer: Option<f64>,
    /// The packets that may wait.
    pub(crate) queue: usize,
    /// Apart from silences and a full queue.
    pub(crate) loss: Cycle<Bursts>,
    /// Bits a second.
    pub(crate) rate: Cycle<f64>,
    /// The time spent behind other traffic.
    pub(crate) wait: Cycle<Duration>,
    pub(crate) stalls: Vec<Range<Duration>>,
    pub(crate) outages: Vec<Range<Duration>>,
}

impl LinkRecord {
    /// The rate of a link that is faster than a probe can tell.
    pub(crate) const FAST: f64 = 1e9;

    /// The queue of a link that has not been seen to overflow.
    pub(crate) const LONG_QUEUE: usize = 10_000;

    pub(crate) fn perfect(length: Duration) -> Self {
        Self {
            length,
            bit_rate: 4e6,
            delay: Duration::ZERO,
            jitter: Duration::ZERO,
            policer: None,
            queue: Self::LONG_QUEUE,
            loss: Cycle::constant(Bursts::NONE, length),
            rate: Cycle::constant(Self::FAST, length),
            wait: Cycle::constant(Duration::ZERO, length),
            stalls: Vec::new(),
            outages: Vec::new(),
        }
    }

    /// How long the probe ran.
    pub fn length(&self) -> Duration {
        self.length
    }

    /// The bits a second of video that it sent.
    pub fn bit_rate(&self) -> f64 {
        self.bit_rate
    }

    /// A link that plays it back, and then again from its start.
    pub fn link(&self) -> Result<LinkSettings, InputError> {
        let (mut loss, mut rate) = (self.loss.clone(), self.rate.clone());
        self.outages.iter().for_each(|outage| loss.set(outage.clone(), Bursts::ALL));
        self.stalls.iter().for_each(|stall| rate.set(stall.clone(), 0.0));
        let capacity =
            Capacity::from_steps(rate.steps(), self.length).map_err(|error| invalid(error.to_string()))?;
        let Self { delay, jitter, policer, queue, .. } = *self;
        let (loss, capacity, wait) = (Loss::Cycle(loss), Some(capacity), Some(self.wait.clone()));
        let link =
            LinkSettings { delay, jitter, policer, queue, loss, capacity, wait, ..LinkSettings::default() };
        link.check().map_err(|error| invalid(error.to_string()))?;
        Ok(link)
    }

    /// Reads a record. It returns nothing for a file of another kind.
    pub fn read(lines: Lines<'_>) -> Result<Option<Self>, InputError> {
        let mut record: Option<Self> = None;
        let mut has_title = false;
        for line in lines {
            let (number, line) = line?;
            let text = line.split('#').next().unwrap_or_default().trim();
            let words: Vec<_> = text.split_whitespace().collect();
            match words[..] {
                _ if number > MAX_LINES && has_title => {
                    return Err(at_line(number, format!("past the limit of {MAX_LINES} lines")));
                }
                [] => {}
                [ref title @ .., version] if !has_title && title.join(" ") == TITLE => {
                    if version != VERSION {
                        let cause =
                            format!("this release reads records of version {VERSION}, and not '{version}'");
                        return Err(at_line(number, cause));
                    }
                    has_title = true;
                }
                _ if !has_title => return Ok(None),
                ["end"] if record.is_some() => return Ok(record),
                [name, ref values @ ..] => {
                    read_line(&mut record, name, values).map_err(|cause| at_line(number, cause))?
                }
            }
        }
        if has_title {
            Err(invalid("the record is cut short: its last line must be 'end'"))
        } else {
            Ok(None)
        }
    }
}

fn read_line(record: &mut Option<LinkRecord>, name: &str, words: &[&str]) -> Result<(), String> {
    let number = |word: &&str| {
        let value = word.parse().ok().filter(|value| (0.0..=1e6).contains(value));
        value.ok_or_else(|| format!("'{word}' is no number from 0 to 1000000"))
    };
    let values = words.iter().map(number).collect::<Result<Vec<f64>, _>>()?;
    let seconds = Duration::from_secs_f64;
    let Some(record) = record else {
        let ("seconds", &[length @ 1.0..=LONGEST]) = (name, &values[..]) else {
            return Err(format!("a record starts with 'seconds' and its length, from 1 to {LONGEST}"));
        };
        *record = Some(LinkRecord::perfect(seconds(length)));
        return Ok(());
    };
    match (name, &values[..]) {
        ("video_mbit", &[rate]) => record.bit_rate = rate * 1e6,
        ("delay_ms", &[delay]) => record.delay = seconds(delay / 1e3),
        ("jitter_ms", &[jitter]) => record.jitter = seconds(jitter / 1e3),
        ("policer_mbit", &[rate]) => record.policer = Some(rate * 1e6),
        ("queue", &[packets]) => record.queue = packets as usize,
        (_, &[start, _, ..]) if seconds(start) >= record.length => {
            return Err("its time lies past the record's end".into());
        }
        ("loss", &[start, rate @ ..=1.0, length @ 1.0..=1e6]) => {
            record.loss.set_from(seconds(start), Bursts { rate, length })
        }
        ("rate_mbit", &[start, rate]) => record.rate.set_from(seconds(start), rate * 1e6),
        ("wait_ms", &[start, wait @ ..=1e4]) => record.wait.set_from(seconds(start), seconds(wait / 1e3)),
        ("stall", &[start, length]) => record.stalls.push(seconds(start)..seconds(start + length)),
        ("outage", &[start, length]) => record.outages.push(seconds(start)..seconds(start + length)),
        _ => {
            return Err(format!(
                "a record has no line '{name}' with these numbers; docs/probe.md lists its lines"
            ));
        }
    }
    Ok(())
}

impl fmt::Display for LinkRecord {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = |span: Duration| span.as_secs_f64() * 1e3;
        writeln!(
            out,
            "{TITLE} {VERSION}\nseconds {:.3}\nvideo_mbit {:.3}",
            self.length.as_secs_f64(),
            self.bit_rate / 1e6
        )?;
        writeln!(
            out,
            "delay_ms {:.1}\njitter_ms {:.1}\nqueue {}",
            millis(self.delay),
            millis(self.jitter),
            self.queue
        )?;
        if let Some(rate) = self.policer {
            writeln!(out, "policer_mbit {:.3}", rate / 1e6)?;
        }
        writeln!(out, "# Each further line starts with the second from which it holds.")?;
        for (start, Bursts { rate, length }) in self.loss.steps() {
            writeln!(out, "loss {:.3} {rate:.4} {length:.2}", start.as_secs_f64())?;
        }
        for (start, rate) in self.rate.steps() {
            writeln!(out, "rate_mbit {:.3} {:.3}", start.as_secs_f64(), rate / 1e6)?;
        }
        for &(start, wait) in self.wait.steps() {
            writeln!(out, "wait_ms {:.3} {:.0}", start.as_secs_f64(), millis(wait))?;
        }
        for (name, silences) in [("stall", &self.stalls), ("outage", &self.outages)] {
            for Range { start, end } in
                silences.iter().filter(|silence| silence.start + Duration::from_millis(1) < self.length)
            {
                writeln!(out, "{name} {:.3} {:.3}", start.as_secs_f64(), (*end - *start).as_secs_f64())?;
            }
        }
        writeln!(out, "end")
    }
}
