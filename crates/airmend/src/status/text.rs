//! A snapshot as short labelled lines.

use std::collections::BTreeMap;
use std::fmt;

use super::counters;
use super::snapshot::{FlowStatus, InterfaceStatus, LinkStatus, Snapshot};
use crate::output::{percent, printable};

/// These are shown even at zero.
const ALWAYS: [&str; 4] = ["sources", "delivered", "mended", "lost"];

impl fmt::Display for Snapshot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.flows.is_empty() && self.links.is_empty() && self.interfaces.is_empty() {
            writeln!(out, "no flows")?;
        }
        self.interfaces.iter().try_for_each(|interface| interface.fmt(out))?;
        self.flows.iter().try_for_each(|flow| flow.fmt(out))?;
        self.links.iter().try_for_each(|link| link.fmt(out))
    }
}

impl fmt::Display for FlowStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "{} {}{}",
            printable(&self.role),
            printable(&self.name),
            self.codec.as_ref().map(|codec| format!(" ({})", printable(codec))).unwrap_or_default()
        )?;
        if !self.enabled {
            return writeln!(out, "  {:>9}: {}", "state", printable(&self.reason));
        }
        let mut line = |label: &str, parts: &[Option<String>]| {
            let parts: Vec<_> = parts.iter().flatten().map(String::as_str).collect();
            if parts.is_empty() { Ok(()) } else { writeln!(out, "  {label:>9}: {}", parts.join(", ")) }
        };
        let share =
            |value: Option<f64>, words: &str| value.map(|value| format!("{} {words}", percent(value)));
        let time = |value: Option<f64>, words: &str| value.map(|value| format!("{value:.1} ms {words}"));
        line(
            "loss",
            &[
                share(self.attempt_loss, "of attempts"),
                share(self.link_loss, "on the air"),
                share(
                    self.residual_loss,
                    if self.role == "repair" {
                        "stayed lost, since the start"
                    } else {
                        "stayed lost, of late"
                    },
                ),
            ],
        )?;
        line("overhead", &[Some(percent(self.overhead))])?;
        let budget = time(Some(self.latency_ms), "allowed");
        line(
            "delay",
            &[
                time(self.mean_delay_ms, "added on average"),
                time(self.longest_delay_ms, "at most"),
                budget,
                time(self.round_trip_ms, "round trip"),
            ],
        )?;
        line(&printable(self.policy.as_deref().unwrap_or("state")), &[Some(printable(&self.reason))])?;
        write_counts(out, &self.counts)
    }
}

fn write_counts(out: &mut fmt::Formatter<'_>, counts: &BTreeMap<String, u64>) -> fmt::Result {
    let shown = counters::meanings().filter(|(key, _)| !key.ends_with("_bytes") && *key != "blocks");
    let shown = shown.filter_map(|(key, meaning)| {
        Some((counts.get(key).filter(|&&count| count > 0 || ALWAYS.contains(&key))?, meaning))
    });
    shown.into_iter().try_for_each(|(count, meaning)| writeln!(out, "  {count:>9}  {meaning}"))
}

impl fmt::Display for InterfaceStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "{} on {}, flows now: {}; the counts are its own and those of ended flows",
            printable(&self.role),
            printable(&self.name),
            self.flows
        )?;
        let faults = [
            (self.refused_flows, "flows passed unprotected, past the limit"),
            (self.injection_errors, "packets that could not be injected"),
        ];
        faults
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, meaning)| writeln!(out, "  {count:>9}  {meaning}"))?;
        write_counts(out, &self.counts)
    }
}

impl fmt::Display for LinkStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "link {}", printable(&self.name))?;
        for (label, way) in [("forward", &self.forward), ("back", &self.back)] {
            let lost = percent(way.lost as f64 / way.packets.max(1) as f64);
            writeln!(
                out,
                "  {label:>9}: {} packets, {} lost ({lost}), {} dropped by the full queue",
                way.packets, way.lost, way.overflowed
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_in_an_answer_can_steer_the_terminal() {
        let text = "\x1b[2J";
        let [on, off] = [true, false].map(|enabled| {
            serde_json::json!({"name": text, "role": text, "policy": text, "codec": text, "reason": text, "enabled": enabled})
        });
        let answer = serde_json::json!({"flows": [on, off], "interfaces": [on]});
        let mut snapshot: Snapshot = serde_json::from_value(answer).unwrap();
        snapshot.links.push(LinkStatus { name: text.into(), ..LinkStatus::default() });
        assert!(!snapshot.to_string().contains('\x1b'));
    }
}
