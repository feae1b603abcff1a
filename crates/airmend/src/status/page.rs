//! The live page: the verdict, the picture's past, the link's, and then the details. It reloads itself each second.

use airmend_agent::status::{AgentFigures, Figures, Health, History, HistoryEvent, Snapshot};
use maud::{Markup, html};

use super::history::frames_in_words;
use super::text::{FlowCounts, FlowDetails, Text};
use crate::charts::{self, Axis, Frames, milliseconds};
use crate::html::document;
use crate::output::percent;

/// The seconds that the recent charts show, and the long one.
const RECENT: f64 = 120.0;
const HOUR: f64 = 3600.0;

/// The most events that are listed for an agent.
const LISTED: usize = 12;

/// A title, the least top of its axis, how a value is shown, and the part and the whole that make it.
type Plot = (&'static str, f64, fn(f64) -> String, fn(&Figures) -> (f64, f64));

const PLOTS: [Plot; 4] = [
    ("lost on the air", 0.01, percent, |it| (it.lost_on_link, it.packets)),
    ("stayed lost", 0.01, percent, |it| (it.stayed_lost, it.packets)),
    ("overhead", 0.01, percent, |it| (it.added_bytes, it.media_bytes)),
    ("mean wait", 1.0, milliseconds, |it| (it.waited_ms, it.packets)),
];

pub fn page(snapshot: &Snapshot, history: &History) -> String {
    let has_several = snapshot.diagnoses.len() > 1;
    let body = html! {
        h1 { "How is my video? " small { "airmend " (snapshot.version) } }
        @for diagnosis in &snapshot.diagnoses {
            @let is_failing = diagnosis.health == Health::NotWorking;
            p.verdict.broken[is_failing].late[!is_failing && diagnosis.next_step.is_some()] {
                (diagnosis) @if has_several { " " small { (diagnosis.agent) } }
            }
        }
        @for agent in history.agents.iter().filter(|agent| !agent.periods.is_empty()) {
            @let events: Vec<_> = history.events.iter().filter(|event| event.agent == agent.name).collect();
            h2 { "The picture" @if has_several { " " small { (agent.name) } } }
            (picture(agent, &events))
            h2 { "The link" }
            .plots { @for it in &PLOTS { (plot(agent, it)) } }
        }
        h2 { "Flows, paths and viewers" }
        @if snapshot.flows.is_empty() { p { "No flows yet." } }
        @for flow in &snapshot.flows {
            h3 { (flow.role) " " (flow.name) }
            pre { (FlowDetails(flow)) }
        }
        h2 { "Counters" }
        @for interface in &snapshot.interfaces { pre { (Text(interface)) } }
        @for server in &snapshot.servers { pre { (Text(server)) } }
        @for flow in snapshot.flows.iter().filter(|flow| flow.enabled) {
            pre { (flow.role) " " (flow.name) "\n" (FlowCounts(flow)) }
        }
    };
    document("airmend", charts::STYLE, true, body)
}

fn axis(seconds: f64) -> Axis {
    let ago = |seconds: f64| format!("{} min ago", seconds / 60.0);
    Axis { seconds: -seconds..0.0, labels: [ago(seconds), ago(seconds / 2.0), "now".into()] }
}

fn picture(agent: &AgentFigures, events: &[&HistoryEvent]) -> Markup {
    let listed = &events[events.len().saturating_sub(LISTED)..];
    let has_frames = frames_in_words(agent).is_some();
    let strip = |caption: &str, seconds: f64| {
        let periods =
            agent.periods.iter().filter(|period| period.age_seconds <= seconds).map(|period| Frames {
                seconds: -period.age_seconds..period.seconds - period.age_seconds,
                counts: [
                    period.figures.frames_on_time,
                    period.figures.frames_late,
                    period.figures.frames_broken,
                ],
            });
        // A sender counts no frames, and knows only the freezes that its receiver has told it of.
        let freezes = events
            .iter()
            .filter(|event| !has_frames && event.kind == "freeze" && event.age_seconds <= seconds);
        let freezes = freezes.map(|event| Frames {
            seconds: -event.age_seconds..event.duration_ms / 1e3 - event.age_seconds,
            counts: [0.0, event.late_frames.into(), event.broken_frames.into()],
        });
        let marks = (1..).zip(listed).filter(|(_, event)| event.age_seconds <= seconds);
        let marks: Vec<_> = marks.map(|(number, event)| (-event.age_seconds, number)).collect();
        charts::strip(caption, &axis(seconds), &periods.chain(freezes).collect::<Vec<_>>(), &marks)
    };
    html! {
        p { (frames_in_words(agent).unwrap_or("Frames are counted where repair knows the video. Here, blue is media that flowed.".into())) }
        (strip("The last two minutes", RECENT))
        @if agent.periods[0].age_seconds > RECENT { (strip("The last hour", HOUR)) }
        (charts::key())
        ol reversed {
            @for event in listed.iter().rev() {
                li { (event) " " small { (event.time.get(11..19).unwrap_or_default()) " UTC, " (event.flow) } }
            }
        }
    }
}

fn plot(agent: &AgentFigures, &(title, least_top, show, ratio): &Plot) -> Markup {
    let recent = agent.periods.iter().filter(|period| period.age_seconds <= RECENT);
    let ratios = recent.map(|period| (-period.age_seconds, ratio(&period.figures)));
    let points: Vec<_> = ratios
        .filter(|(_, (_, whole))| *whole > 0.0)
        .map(|(time, (part, whole))| (time, part / whole))
        .collect();
    let caption = html! { @if let Some(&(_, latest)) = points.last() { b { (show(latest)) } " " } (title) };
    charts::plot(caption, &axis(RECENT), &points, least_top, show)
}
