//! What the heading of a column says: the quantity, and its unit.

const TIME_NAMES: [&str; 7] = ["time", "t", "timestamp", "elapsed", "zeit", "temps", "tiempo"];
const CAPACITY_NAMES: [&str; 8] =
    ["capacity", "throughput", "goodput", "bandwidth", "bw", "bitrate", "durchsatz", "débit"];
/// These also name other things, such as a loss rate.
const RATE_NAMES: [&str; 2] = ["rate", "speed"];
const NUMBER_NAMES: [&str; 5] = ["number", "num", "no", "nr", "id"];
/// What else a log often has, and no reader wants.
const OTHER_NAMES: [&str; 18] = [
    "note", "notes", "comment", "remark", "date", "rssi", "snr", "signal", "noise", "dbm", "db", "delay",
    "latency", "rtt", "jitter", "loss", "size", "length",
];

/// What a reader looks for in a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Quantity {
    SequenceNumber,
    Time,
    Rate,
}

impl Quantity {
    pub fn name(self) -> &'static str {
        match self {
            Self::SequenceNumber => "sequence number",
            Self::Time => "time",
            Self::Rate => "rate",
        }
    }

    /// A heading that names it.
    pub fn usual_heading(self) -> &'static str {
        match self {
            Self::SequenceNumber => "seq",
            Self::Time | Self::Rate => self.name(),
        }
    }

    /// The unit of a column that states none, in seconds or bits a second.
    pub fn usual_unit(self) -> f64 {
        match self {
            Self::SequenceNumber | Self::Time => 1.0,
            Self::Rate => 1e6,
        }
    }
}

/// A cell of a header, or of a row of units.
#[derive(Debug)]
pub(super) struct Heading<'a> {
    text: &'a str,
    words: Vec<&'a str>,
}

impl<'a> Heading<'a> {
    pub fn new(text: &'a str) -> Self {
        let words = text.split(|c: char| !c.is_alphanumeric()).flat_map(camel_case_words).collect();
        Self { text, words }
    }

    /// How surely it names this quantity. Zero is not at all.
    pub fn likeness(&self, quantity: Quantity) -> u8 {
        let has_unit = self.unit(quantity).is_some();
        let mut likeness = 0;
        match quantity {
            Quantity::SequenceNumber if self.text.to_lowercase().contains("seq") => likeness = 2,
            Quantity::SequenceNumber => {
                if self.has(&["packet", "pkt"]) && self.has(&NUMBER_NAMES) {
                    likeness = 1;
                }
            }
            Quantity::Time if self.likeness(Quantity::Rate) > 0 => {}
            Quantity::Time => {
                if self.has(&TIME_NAMES)
                    || self.words.iter().all(|word| seconds_in(word).is_some()) && has_unit
                {
                    likeness += 2;
                }
                if has_unit {
                    likeness += 1;
                }
            }
            Quantity::Rate => {
                if self.has(&CAPACITY_NAMES) {
                    likeness += 2;
                } else if self.has(&RATE_NAMES) {
                    likeness += 1;
                }
                if has_unit {
                    likeness += 3;
                }
            }
        }
        likeness
    }

    /// Whether it has the name of a quantity, and not just a unit.
    pub fn has_name(&self) -> bool {
        self.has(&TIME_NAMES)
            || self.has(&CAPACITY_NAMES)
            || self.has(&RATE_NAMES)
            || self.likeness(Quantity::SequenceNumber) > 0
    }

    /// Whether it is just `RTP` or `RTP number`, and not a field such as `RTP timestamp`.
    pub fn is_rtp(&self) -> bool {
        self.has(&["rtp"]) && (self.words.len() == 1 || self.words.len() == 2 && self.has(&NUMBER_NAMES))
    }

    /// Whether it plainly names a time.
    pub fn is_time(&self) -> bool {
        self.likeness(Quantity::Time) > 1
    }

    /// Whether it names anything that is known. An unknown word may be anyone's name for a wanted column.
    pub fn is_known(&self) -> bool {
        self.has_name() || self.is_time() || self.is_rtp() || self.has(&OTHER_NAMES)
    }

    /// The unit that it states, in seconds or bits a second.
    pub fn unit(&self, quantity: Quantity) -> Option<f64> {
        match quantity {
            Quantity::SequenceNumber => None,
            Quantity::Time => self.words.iter().rev().find_map(|word| seconds_in(word)),
            Quantity::Rate => (0..self.words.len()).rev().find_map(|index| bit_rate_in(&self.words[index..])),
        }
    }

    /// Whether it states a rate of something else than bits, such as packets/s, or a share.
    pub fn has_foreign_unit(&self) -> bool {
        let text = self.text.to_lowercase();
        self.unit(Quantity::Rate).is_none()
            && (text.contains('%') || text.contains("/s") || self.has(&["pps"]))
    }

    fn has(&self, names: &[&str]) -> bool {
        self.words.iter().any(|word| names.contains(&word.to_lowercase().as_str()))
    }
}

/// Cuts `timeMs` and `rateKbps` in two, but not `kB` or `MiB`.
fn camel_case_words(mut rest: &str) -> Vec<&str> {
    let mut words = Vec::new();
    while !rest.is_empty() {
        let mut neighbours = rest.chars().zip(rest.char_indices().skip(1)).skip(2);
        let boundary =
            neighbours.find(|(before, (_, letter))| before.is_lowercase() && letter.is_uppercase());
        let (word, after) = rest.split_at(boundary.map_or(rest.len(), |(_, (at, _))| at));
        words.push(word);
        rest = after;
    }
    words
}

fn seconds_in(word: &str) -> Option<f64> {
    Some(match word.to_lowercase().as_str() {
        "ns" | "nanosecond" | "nanoseconds" => 1e-9,
        "us" | "µs" | "μs" | "usec" | "microsecond" | "microseconds" => 1e-6,
        "ms" | "msec" | "msecs" | "millis" | "millisecond" | "milliseconds" => 1e-3,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        _ => return None,
    })
}

/// The unit that these words start with, such as `kbps`, `MB s` or `bits per second`.
fn bit_rate_in(words: &[&str]) -> Option<f64> {
    const PREFIXES: [(&str, f64); 10] = [
        ("", 1.0),
        ("k", 1e3),
        ("m", 1e6),
        ("g", 1e9),
        ("kilo", 1e3),
        ("mega", 1e6),
        ("giga", 1e9),
        ("ki", 1024.0),
        ("mi", 1024.0 * 1024.0),
        ("gi", 1024.0 * 1024.0 * 1024.0),
    ];
    let word = words.first()?;
    let is_per_second = words[1..]
        .iter()
        .find(|word| !word.eq_ignore_ascii_case("per"))
        .is_some_and(|word| seconds_in(word) == Some(1.0));
    let lower = word.to_lowercase();
    PREFIXES.iter().find_map(|&(prefix, factor)| {
        let bits = match lower.strip_prefix(prefix)? {
            "bps" if word.ends_with("Bps") => 8.0,
            "bps" => 1.0,
            "b" if is_per_second && word.ends_with('B') => 8.0,
            "b" if is_per_second => 1.0,
            // People write Mbit for Mbit/s, but a column of bits or bytes is an amount.
            "bit" | "bits" if is_per_second || !prefix.is_empty() => 1.0,
            "byte" | "bytes" if is_per_second => 8.0,
            _ => return None,
        };
        Some(factor * bits)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bits_are_told_from_bytes_and_rates_from_amounts() {
        let cases = [
            ("Mb/s", Some(1e6)),
            ("MB/s", Some(8e6)),
            ("MBPS", Some(1e6)),
            ("rateKbps", Some(1e3)),
            ("Rate [KiB/s]", Some(8192.0)),
            ("bits_per_second", Some(1.0)),
            ("Gbits/sec", Some(1e9)),
            ("bytes", None),
            ("packets/s", None),
        ];
        for (text, unit) in cases {
            assert_eq!(Heading::new(text).unit(Quantity::Rate), unit, "{text}");
        }
    }
}
