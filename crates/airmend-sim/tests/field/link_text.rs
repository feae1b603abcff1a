//! A link as `bench/field.py --link` takes it, such as `rate=30,loss=0.03,queue=150,download`.
//!
//! Files are in the folder that `AIRMEND_LINKS` names. `steps=0:20/10:2/15:20` is a capacity that needs no
//! file: seconds and Mbit/s, of which the last holds to the end.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use airmend_sim::input::read_capacity;
use airmend_sim::{Capacity, Episodes, LinkSettings, Loss};

const KEYS: [&str; 15] = [
    "rate", "trace", "steps", "scale", "start", "queue", "delay", "loss", "burst", "losses", "stall",
    "outage", "download", "jitter", "policer",
];

/// Longer than any trial.
const DAY: Duration = Duration::from_secs(86_400);

pub fn parse(text: &str) -> LinkSettings {
    let parts: HashMap<_, _> =
        text.split(',').map(|part| part.split_once('=').unwrap_or((part, ""))).collect();
    for key in parts.keys() {
        assert!(KEYS.contains(key), "'{key}' is none of {KEYS:?}");
    }
    let value = |key, default| parts.get(key).map_or(default, |text| number(text));

    // A steady rate is a capacity too, since the way back is to have no queue.
    let capacity = match (parts.get("trace"), parts.get("steps")) {
        (Some(name), _) => read_capacity(&recording(name)).unwrap_or_else(|error| panic!("{name}: {error}")),
        (None, Some(steps)) => {
            let steps: Vec<_> = steps.split('/').map(|step| pair(step, ':')).collect();
            let steps: Vec<_> = steps.iter().map(|&(start, mbps)| (seconds(start), mbps * 1e6)).collect();
            Capacity::from_steps(&steps, DAY).unwrap()
        }
        (None, None) => Capacity::from_steps(&[(Duration::ZERO, value("rate", 1000.0) * 1e6)], DAY).unwrap(),
    };
    let start = seconds(value("start", 0.0));
    let rate = value("loss", 0.0);
    let length = value("burst", 1.0);

    let mut link = LinkSettings::default();
    link.capacity = Some(capacity.excerpt(start, value("scale", 1.0)).unwrap());
    link.queue = value("queue", 500.0) as usize;
    link.delay = seconds(value("delay", 2.0) / 1e3);
    link.loss = match parts.get("losses") {
        Some(_) if length > 1.0 => panic!("losses and burst cannot be combined"),
        Some(name) => recorded_loss(name, start, rate),
        None if length > 1.0 => Loss::Bursts { rate, length },
        None => Loss::Independent(rate),
    };
    link.jitter = seconds(value("jitter", 0.0) / 1e3);
    link.policer = parts.get("policer").map(|mbps| number(mbps) * 1e6);
    link.stall = parts.get("stall").map(|text| episodes(text));
    link.outage = parts.get("outage").map(|text| episodes(text));
    link.downloads = parts.get("download").map_or(0, |_| 1);
    link
}

pub fn number(text: &str) -> f64 {
    text.parse().unwrap_or_else(|_| panic!("'{text}' is no number"))
}

pub fn pair(text: &str, separator: char) -> (f64, f64) {
    let (first, second) =
        text.split_once(separator).unwrap_or_else(|| panic!("'{text}' lacks a '{separator}'"));
    (number(first), number(second))
}

pub fn seconds(value: f64) -> Duration {
    Duration::from_secs_f64(value)
}

fn episodes(text: &str) -> Episodes {
    let (milliseconds, period) = pair(text, '/');
    Episodes::new(seconds(milliseconds / 1e3), seconds(period))
}

fn recording(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("AIRMEND_LINKS").unwrap_or_default()).join(name)
}

/// Lines of seconds and the share lost from then on, on top of a steady loss. They do not repeat.
fn recorded_loss(name: &str, start: Duration, steady: f64) -> Loss {
    let text = std::fs::read_to_string(recording(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
    let mut steps: Vec<(Duration, Loss)> = Vec::new();
    for line in text.lines() {
        let (time, share) = pair(line, ' ');
        let from = seconds(time).saturating_sub(start);
        steps.pop_if(|(earlier, _)| *earlier == from);
        steps.push((from, Loss::Independent(1.0 - (1.0 - share) * (1.0 - steady))));
    }
    Loss::Schedule(steps)
}
