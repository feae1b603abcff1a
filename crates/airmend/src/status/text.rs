//! A snapshot as short labelled lines.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use airmend_agent::status::{
    Diagnosis, FlowStatus, InterfaceStatus, LinkStatus, PathStatus, ServerStatus, Snapshot, counter_meanings,
};

use crate::output::{bit_rate, percent, printable};

/// These are shown even at zero.
const ALWAYS: [&str; 4] = ["sources", "delivered", "mended", "lost"];

/// Displays a snapshot, or a part of one, for people.
pub struct Text<'a, T>(pub &'a T);

impl Display for Text<'_, Snapshot> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Snapshot { diagnoses, interfaces, servers, flows, links, .. } = self.0;
        Text(diagnoses).fmt(out)?;
        if interfaces.is_empty() && servers.is_empty() && flows.is_empty() && links.is_empty() {
            writeln!(out, "no flows")?;
        }
        for interface in interfaces {
            Text(interface).fmt(out)?;
        }
        for server in servers {
            Text(server).fmt(out)?;
        }
        for flow in flows {
            Text(flow).fmt(out)?;
        }
        for link in links {
            Text(link).fmt(out)?;
        }
        Ok(())
    }
}

impl Display for Text<'_, Vec<Diagnosis>> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        for diagnosis in self.0 {
            let agent = if self.0.len() > 1 { format!(" ({})", diagnosis.agent) } else { String::new() };
            writeln!(out, "{}", printable(&format!("{diagnosis}{agent}")))?;
        }
        Ok(())
    }
}

impl Display for Text<'_, FlowStatus> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let flow = self.0;
        let codec = flow.codec.as_ref().map(|codec| format!(" ({codec})")).unwrap_or_default();
        writeln!(out, "{}", printable(&format!("{} {}{codec}", flow.role, flow.name)))?;
        FlowDetails(flow).fmt(out)?;
        if flow.enabled { FlowCounts(flow).fmt(out) } else { Ok(()) }
    }
}

/// The lines under a flow's name.
pub struct FlowDetails<'a>(pub &'a FlowStatus);

/// Its counters, which follow those.
pub struct FlowCounts<'a>(pub &'a FlowStatus);

impl Display for FlowCounts<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write_counts(out, &self.0.counts)
    }
}

impl Display for FlowDetails<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let flow = self.0;
        if !flow.enabled {
            return write_line(out, "state", [Some(printable(&flow.reason))]);
        }
        let share =
            |value: Option<f64>, words: &str| value.map(|value| format!("{} {words}", percent(value)));
        let time = |value: Option<f64>, words: &str| value.map(|value| format!("{value:.1} ms {words}"));
        let residual =
            if flow.role == "repair" { "stayed lost, since the start" } else { "stayed lost recently" };
        let loss = [
            share(flow.attempt_loss, "of attempts"),
            share(flow.link_loss, "on the air"),
            share(flow.residual_loss, residual),
        ];
        let delay = [
            time(flow.mean_delay_ms, "added on average"),
            time(flow.longest_delay_ms, "at most"),
            time(Some(flow.latency_ms), "allowed"),
            time(flow.max_wait_ms.filter(|&wait| wait > flow.latency_ms), "for a lost reference"),
            time(flow.round_trip_ms, "round trip"),
        ];
        let rate = |value: Option<u64>, words: &str| {
            value.map(|value| format!("{} {words}", bit_rate(value as f64)))
        };
        let rates = [
            rate(flow.media_bps, "sent"),
            rate(flow.fitting_bps, "would fit"),
            rate(flow.target_bps, "asked for"),
        ];
        write_line(out, "viewer", [flow.viewer.as_deref().map(printable)])?;
        write_line(out, "loss", loss)?;
        write_line(out, "overhead", [Some(percent(flow.overhead) + " since the start")])?;
        write_line(out, "delay", delay)?;
        write_line(out, "bit rate", rates)?;
        write_line(out, "fault", [flow.encoder_error.as_deref().map(printable)])?;
        write_line(
            out,
            &printable(flow.policy.as_deref().unwrap_or("state")),
            [Some(printable(&flow.reason))],
        )?;
        write_line(out, "shedding", [flow.shedding.as_deref().map(printable)])?;
        for path in &flow.paths {
            Text(path).fmt(out)?;
        }
        Ok(())
    }
}

impl Display for Text<'_, PathStatus> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let path = self.0;
        let role = path.role.as_ref().map(|role| format!(" ({role})")).unwrap_or_default();
        let megabytes = |bytes: u64| bytes as f64 / 1e6;
        let parts = [
            Some(printable(&format!("{}{role} is {}", path.name, path.state))),
            path.round_trip_ms.map(|trip| format!("{trip:.1} ms round trip")),
            Some(format!("{} lost", percent(path.loss))),
            path.capacity_bps.map(|rate| format!("carries {}", bit_rate(rate as f64))),
            Some(format!("{:.2} MB sent", megabytes(path.sent_bytes))),
            Some(format!("{:.2} MB received", megabytes(path.received_bytes))),
        ];
        write_line(out, &format!("path {}", path.number), parts)
    }
}

impl Display for Text<'_, InterfaceStatus> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let interface = self.0;
        let title = printable(&format!("{} on {}", interface.role, interface.name));
        writeln!(out, "{title}, active flows: {}; any totals here leave those flows out", interface.flows)?;
        for (count, meaning) in [
            (interface.refused_flows, "flows passed unprotected, past the limit"),
            (interface.injection_errors, "packets that could not be injected"),
        ] {
            if count > 0 {
                writeln!(out, "  {count:>9}  {meaning}")?;
            }
        }
        write_counts(out, &interface.counts)
    }
}

impl Display for Text<'_, ServerStatus> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let server = self.0;
        writeln!(out, "protect {}, viewers: {}", printable(&server.name), server.viewers)?;
        if server.refused_calls > 0 {
            writeln!(out, "  {:>9}  calls turned down for lack of room", server.refused_calls)?;
        }
        write_counts(out, &server.counts)
    }
}

impl Display for Text<'_, LinkStatus> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let link = self.0;
        writeln!(out, "link {}", printable(&link.name))?;
        for (label, direction) in [("forward", &link.forward), ("back", &link.back)] {
            let share = percent(direction.lost as f64 / direction.packets.max(1) as f64);
            writeln!(
                out,
                "  {label:>9}: {} packets, {} lost ({share}), {} dropped by the full queue",
                direction.packets, direction.lost, direction.overflowed
            )?;
        }
        if link.forward.download_bytes > 0 {
            writeln!(out, "  downloads: {:.1} MB", link.forward.download_bytes as f64 / 1e6)?;
        }
        Ok(())
    }
}

/// Writes the parts that are known, if there are any.
fn write_line(
    out: &mut Formatter<'_>,
    label: &str,
    parts: impl IntoIterator<Item = Option<String>>,
) -> fmt::Result {
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    if parts.is_empty() { Ok(()) } else { writeln!(out, "  {label:>9}: {}", parts.join(", ")) }
}

fn write_counts(out: &mut Formatter<'_>, counts: &BTreeMap<String, u64>) -> fmt::Result {
    for (key, meaning) in counter_meanings().filter(|(key, _)| !key.ends_with("_bytes") && *key != "blocks") {
        if let Some(count) = counts.get(key).filter(|&&count| count > 0 || ALWAYS.contains(&key)) {
            writeln!(out, "  {count:>9}  {meaning}")?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_in_an_answer_can_steer_the_terminal() {
        let text = "\x1b[2J";
        let [on, off] = [true, false].map(|enabled| {
            serde_json::json!({"name": text, "role": text, "policy": text, "codec": text, "reason": text, "viewer": text, "encoder_error": text, "paths": [{"name": text, "role": text, "state": text}], "enabled": enabled})
        });
        let answer = serde_json::json!({"flows": [on, off], "interfaces": [on], "servers": [on], "diagnoses": [{"cause": text}, {"agent": text}]});
        let mut snapshot: Snapshot = serde_json::from_value(answer).unwrap();
        let mut link = LinkStatus::default();
        link.name = text.into();
        snapshot.links.push(link);
        assert!(!Text(&snapshot).to_string().contains('\x1b'));
    }
}
