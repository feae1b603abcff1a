//! A snapshot in Prometheus's text format. The names are a promise to dashboards.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use airmend_agent::status::{FlowStatus, Health, PathStatus, Snapshot, counter_meanings};

/// A name, its help, and how its value is read.
type Series<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

#[rustfmt::skip]
const FLOW_SERIES: [Series<FlowStatus>; 17] = [
    ("enabled", "whether the flow is taken up", |flow| Some(u8::from(flow.enabled).into())),
    ("peers", "agents heard at the other end", |flow| Some(flow.peers as f64)),
    ("link_loss_ratio", "share lost on the air: a recent estimate at protect, since the start at repair", |flow| flow.link_loss),
    ("residual_loss_ratio", "share that stayed lost: a recent estimate at protect, since the start at repair", |flow| flow.residual_loss),
    ("attempt_loss_ratio", "share of the radio's attempts that fail", |flow| flow.attempt_loss),
    ("overhead_ratio", "added bytes over media bytes, since the start", |flow| Some(flow.overhead)),
    ("queue_packets", "packets waiting for the link", |flow| flow.queue),
    ("latency_budget_seconds", "the deadline that repair aims at", |flow| Some(flow.latency_ms / 1e3)),
    ("max_wait_seconds", "the longest that video is held behind a gap", |flow| Some(flow.max_wait_ms? / 1e3)),
    ("round_trip_seconds", "round trip between the agents", |flow| Some(flow.round_trip_ms? / 1e3)),
    ("mean_delay_seconds", "mean delay added, since the start", |flow| Some(flow.mean_delay_ms? / 1e3)),
    ("longest_delay_seconds", "longest delay added, since the start", |flow| Some(flow.longest_delay_ms? / 1e3)),
    ("frozen_seconds_total", "time for which the picture was late or broken", |flow| flow.frozen_seconds),
    ("media_bits_per_second", "the rate that the camera has lately sent", |flow| Some(flow.media_bps? as f64)),
    ("fitting_bits_per_second", "the rate that the link has room for", |flow| Some(flow.fitting_bps? as f64)),
    ("target_bits_per_second", "the rate that the encoder was last asked for", |flow| Some(flow.target_bps? as f64)),
    ("encoder_failing", "whether orders do not reach the encoder, or have no effect", |flow| {
        flow.counts.contains_key("encoder_failures").then(|| u8::from(flow.encoder_error.is_some()).into())
    }),
];

#[rustfmt::skip]
const PATH_SERIES: [Series<PathStatus>; 7] = [
    ("path_up", "whether the path answers", |path| Some(u8::from(["active", "standby"].contains(&&path.state[..])).into())),
    ("path_active", "whether it carries the stream, or a part of it", |path| Some(u8::from(path.state == "active").into())),
    ("path_round_trip_seconds", "its round trip with empty queues", |path| Some(path.round_trip_ms? / 1e3)),
    ("path_loss_ratio", "share that it has lately lost", |path| Some(path.loss)),
    ("path_capacity_bits_per_second", "the most that it carries", |path| Some(path.capacity_bps? as f64)),
    ("path_sent_bytes_total", "IP bytes sent on it", |path| Some(path.sent_bytes as f64)),
    ("path_received_bytes_total", "IP bytes received on it", |path| Some(path.received_bytes as f64)),
];

fn labels(pairs: &[(&str, &str)]) -> String {
    let label = |(name, text): &(&str, &str)| {
        format!("{name}=\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
    };
    format!("{{{}}}", pairs.iter().map(label).collect::<Vec<_>>().join(","))
}

pub fn render(snapshot: &Snapshot) -> String {
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: &mut dyn Iterator<Item = (String, f64)>| {
        // Two agents can see the same flow, and Prometheus refuses a series that comes twice.
        let samples: BTreeMap<_, _> = samples.collect();
        if !samples.is_empty() {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            _ = writeln!(text, "# HELP airmend_{name} {help}\n# TYPE airmend_{name} {kind}");
            for (labels, value) in samples {
                _ = writeln!(text, "airmend_{name}{labels} {value}");
            }
        }
    };
    family(
        "build_info",
        "the running version",
        &mut [(labels(&[("version", &snapshot.version)]), 1.0)].into_iter(),
    );
    family(
        "uptime_seconds",
        "time since the start",
        &mut [(String::new(), snapshot.uptime_seconds)].into_iter(),
    );
    let failing = &mut snapshot
        .diagnoses
        .iter()
        .map(|it| (labels(&[("agent", &it.agent)]), u8::from(it.health == Health::NotWorking).into()));
    family("not_working", "whether something keeps the agent from helping; its status says what", failing);

    let flows =
        || snapshot.flows.iter().map(|flow| (labels(&[("flow", &flow.name), ("role", &flow.role)]), flow));
    let interfaces =
        || snapshot.interfaces.iter().map(|it| (labels(&[("interface", &it.name), ("role", &it.role)]), it));
    let servers = || snapshot.servers.iter().map(|it| (labels(&[("server", &it.name)]), it));
    for (name, help, read) in FLOW_SERIES {
        family(name, help, &mut flows().filter_map(|(labels, flow)| Some((labels, read(flow)?))));
    }
    for (name, help, read) in PATH_SERIES {
        let paths = snapshot.flows.iter().flat_map(|flow| flow.paths.iter().map(move |path| (flow, path)));
        let sample = |(flow, path): (&FlowStatus, &PathStatus)| {
            let pairs = [("flow", &flow.name[..]), ("role", &flow.role), ("path", &path.number.to_string())];
            Some((labels(&pairs), read(path)?))
        };
        family(name, help, &mut paths.filter_map(sample));
    }
    for (key, meaning) in counter_meanings() {
        let count =
            |(labels, counts): (String, &BTreeMap<String, u64>)| Some((labels, *counts.get(key)? as f64));
        family(
            &format!("{key}_total"),
            meaning,
            &mut flows().map(|(labels, flow)| (labels, &flow.counts)).filter_map(count),
        );
        let help = format!("{meaning}, at a serving relay, leaving out its viewers' flows");
        family(
            &format!("server_{key}_total"),
            &help,
            &mut servers().map(|(labels, it)| (labels, &it.counts)).filter_map(count),
        );
        let help = format!("{meaning}, on an interface, leaving out its active flows");
        family(
            &format!("interface_{key}_total"),
            &help,
            &mut interfaces().map(|(labels, it)| (labels, &it.counts)).filter_map(count),
        );
    }
    family(
        "server_viewers",
        "viewers served now",
        &mut servers().map(|(labels, it)| (labels, it.viewers as f64)),
    );
    let refused = &mut servers().map(|(labels, it)| (labels, it.refused_calls as f64));
    family("server_refused_calls_total", "calls turned down for lack of room", refused);
    family(
        "interface_flows",
        "flows taken up now",
        &mut interfaces().map(|(labels, it)| (labels, it.flows as f64)),
    );
    let refused = &mut interfaces().map(|(labels, it)| (labels, it.refused_flows as f64));
    family("interface_refused_flows_total", "times that a flow passed unprotected at a limit", refused);
    let errors = &mut interfaces().map(|(labels, it)| (labels, it.injection_errors as f64));
    family("interface_injection_errors_total", "packets that could not be put back", errors);
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_stays_text_in_a_label() {
        assert_eq!(super::labels(&[("interface", "a\"} 1\n\\")]), r#"{interface="a\"} 1\n\\"}"#);
    }
}
