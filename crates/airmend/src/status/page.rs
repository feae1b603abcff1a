//! The live page. It reloads itself each second and is sampled as it does, so it costs nothing unless it is open.

use std::collections::{HashMap, VecDeque};

use airmend_agent::status::{FlowStatus, Snapshot};
use maud::{Markup, html};

use super::text::{FlowDetails, Text};
use crate::html::document;
use crate::output::percent;

/// The seconds that a plot shows.
const SPAN: f64 = 60.0;

/// Samples closer than this would hold too few packets.
const LEAST_STEP: f64 = 0.5;

const TITLES: [&str; 4] = ["lost on the air", "stayed lost", "overhead", "delay added"];

/// The figures of [`TITLES`] between two looks at a flow.
fn figures(before: &FlowStatus, now: &FlowStatus) -> [Option<f64>; 4] {
    let grown = |key: &str| now.count(key).saturating_sub(before.count(key)) as f64;
    let per = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
    let added = grown("added_bytes") + grown("feedback_bytes");
    if now.role == "protect" {
        // Only the overhead since the start counts envelopes and further paths too.
        let all_added = |flow: &FlowStatus| flow.overhead * flow.count("source_bytes") as f64;
        let added = (all_added(now) - all_added(before)).max(0.0);
        return [now.link_loss, now.residual_loss, per(added, grown("source_bytes")), None];
    }
    let waited = |flow: &FlowStatus| flow.mean_delay_ms.unwrap_or(0.0) * flow.count("delivered") as f64;
    let packets = grown("delivered") + grown("lost");
    // Retransmissions look like media packets, so go by the packets that came by themselves.
    let direct_bytes = per(grown("received_bytes"), grown("received")).unwrap_or(0.0)
        * (grown("delivered") - grown("mended"));
    [
        per(grown("mended") + grown("lost"), packets),
        per(grown("lost"), packets),
        per(grown("received_bytes") + added - direct_bytes, direct_bytes),
        per((waited(now) - waited(before)).max(0.0), grown("delivered")),
    ]
}

struct Sample {
    /// The uptime, in seconds.
    at: f64,
    figures: [Option<f64>; TITLES.len()],
}

#[derive(Default)]
struct Track {
    /// The flow at its latest sample.
    last: FlowStatus,
    samples: VecDeque<Sample>,
}

/// The recent past of each flow.
#[derive(Default)]
pub struct History(HashMap<(String, String), Track>);

impl History {
    pub fn page(&mut self, snapshot: &Snapshot) -> String {
        let now = snapshot.uptime_seconds;
        let mut old = std::mem::take(&mut self.0);
        let mut sections = Vec::new();
        for flow in &snapshot.flows {
            let key = (flow.role.clone(), flow.name.clone());
            let mut track = old.remove(&key).unwrap_or_default();
            if track.samples.back().is_none_or(|latest| now - latest.at >= LEAST_STEP) {
                track.samples.retain(|sample| now - sample.at <= SPAN);
                track.samples.push_back(Sample { at: now, figures: figures(&track.last, flow) });
                track.last = flow.clone();
            }
            sections.push(html! {
                h2 { (flow.role) " " (flow.name) }
                .plots { @for index in 0..TITLES.len() { (plot(&track, index, now)) } }
                pre { (FlowDetails { flow, shows_overhead: false }) }
            });
            self.0.insert(key, track);
        }
        let body = html! {
            h1 { "airmend " small { (snapshot.version) } }
            @for line in Text(&snapshot.diagnoses).to_string().lines() { p { b { (line) } } }
            @for interface in &snapshot.interfaces { pre { (Text(interface)) } }
            @if sections.is_empty() { p { "No flows yet." } }
            @for section in sections { (section) }
        };
        document("airmend", include_str!("page.css"), true, body)
    }
}

fn plot(track: &Track, index: usize, now: f64) -> Markup {
    let samples = || track.samples.iter().filter_map(|sample| Some((sample.at, sample.figures[index]?)));
    let Some((_, latest)) = samples().next_back() else { return html! {} };
    let is_delay = index == TITLES.len() - 1;
    let show = |value: f64| if is_delay { format!("{value:.1} ms") } else { percent(value) };
    let top = 1.25 * samples().map(|(_, value)| value).fold(if is_delay { 0.8 } else { 0.008 }, f64::max);
    let points: String = samples()
        .map(|(at, value)| format!("{:.1},{:.1} ", SPAN - (now - at), 98.0 - 98.0 * value / top))
        .collect();
    html! {
        figure {
            figcaption { b { (show(latest)) } " " (TITLES[index]) }
            svg viewBox={ "0 0 " (SPAN) " 100" } preserveAspectRatio="none" role="img" aria-label=(TITLES[index]) { polyline points=(points) {} }
            small { "last minute, 0 to " (show(top)) }
        }
    }
}
