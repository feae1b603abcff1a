//! A probe's result as one HTML page that needs nothing else.

use airmend_sim::probe::Second;
use airmend_sim::{FrameTrace, Score};
use maud::html;

use super::verdict::Verdict;
use crate::charts::{self, Axis, Frames, milliseconds};
use crate::html::document;
use crate::output::percent;

pub fn page(verdict: &Verdict<'_>, film: &FrameTrace) -> String {
    let findings = verdict.findings;
    let length = film.duration().as_secs_f64().max(1.0);
    let axis =
        Axis { seconds: 0.0..length, labels: [0.0, length / 2.0, length].map(|time| format!("{time:.0} s")) };
    let strip = |name: &str, score: &Score| {
        let caption = format!("{name}: {} of the frames on time", percent(score.on_time_frames));
        charts::strip(&caption, &axis, &runs(score, length), &[])
    };
    let series = |of: fn(&Second) -> f64| -> Vec<_> {
        (0..).zip(&findings.seconds).map(|(at, it)| (f64::from(at) + 0.5, of(it))).collect()
    };
    let body = html! {
        h1 { "airmend probe" }
        p.verdict { (verdict.sentences.join(" ")) }
        h2 { "The picture" }
        (strip("With no agents", &findings.bare))
        (strip(&format!("With airmend, for {} more bytes", percent(findings.byte_overhead)), &findings.airmend))
        (charts::key())
        h2 { "The link" }
        .plots {
            (charts::plot(html! { "Lost, in each second" }, &axis, &series(|it| it.loss), 0.01, percent))
            (charts::plot(html! { "The longest wait on the way" }, &axis, &series(|it| it.delay.as_secs_f64() * 1e3), 10.0, milliseconds))
        }
        ul { @for (name, figure) in verdict.link_rows() { li { b { (name) } ": " (figure) } } }
        h2 { "To use airmend" }
        pre { (verdict.commands.join("\n")) }
    };
    document("airmend probe", charts::STYLE, false, body)
}

/// Each run of frames with the same fate.
fn runs(score: &Score, length: f64) -> Vec<Frames> {
    let fates: Vec<_> = score
        .on_time
        .iter()
        .zip(&score.whole)
        .map(|(&good, &whole)| [good, whole && !good, !whole])
        .collect();
    let mut end = 0.0;
    let run = |run: &[[bool; 3]]| {
        let start = end;
        end += length * run.len() as f64 / fates.len() as f64;
        Frames { seconds: start..end, counts: run[0].map(f64::from) }
    };
    fates.chunk_by(|a, b| a == b).map(run).collect()
}
