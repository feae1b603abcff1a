//! The results as one HTML page that needs nothing else.

use airmend_sim::Playback;
use base64::prelude::{BASE64_STANDARD, Engine};
use maud::{Markup, html};

use super::metrics::{METRICS, Metric};
use super::plot::{chart, colour};
use super::scenario::Scenario;
use super::strategy::Strategy;
use super::study::{Row, Section};
use super::tables::{advice, conclusions, conditions, tables};
use crate::html::document;

/// The frame at which the strategies, all together, have been broken for the longest.
fn most_damaged_frame(point: &[Row]) -> usize {
    let mut damage = vec![0; point[0].first_score().on_time.len()];
    for row in point {
        let mut run = 0;
        for (sum, &is_good) in damage.iter_mut().zip(&row.first_score().on_time) {
            run = if is_good { 0 } else { run + 1 };
            *sum += run;
        }
    }
    // Decoders may show fewer frames than were sent, so the last few are not used.
    (0..damage.len() * 9 / 10).max_by_key(|&frame| damage[frame]).unwrap_or(0)
}

/// The same frame under each strategy, at the last point of the sweep.
fn stills(section: &Section) -> anyhow::Result<Markup> {
    let point = section.points().last().unwrap_or_default();
    let Some(bytes) = point.first().and_then(|row| row.video.footage.as_ref()) else { return Ok(html! {}) };
    let playback = Playback::new(bytes, point.iter().map(Row::first_score))?;
    let frame = most_damaged_frame(point);
    Ok(html! {
        p {
            "Frame " (frame) ", where the damage over all policies is greatest"
            @if !section.swept_keys().is_empty() { ", at " (section.swept_keys()) " = " (point[0].point_name()) }
            "."
        }
        .panels {
            @for (player, row) in point.iter().enumerate() {
                figure {
                    figcaption { (row.strategy.name()) }
                    img alt=(row.strategy.name()) src={ "data:image/jpeg;base64," (BASE64_STANDARD.encode(playback.still(player, frame)?)) };
                }
            }
        }
    })
}

/// What each name in the plots and tables stands for.
fn glossary(sections: &[Section]) -> Markup {
    let mut strategies: Vec<Strategy> = Vec::new();
    for row in sections.iter().flat_map(|section| &section.rows) {
        if !strategies.contains(&row.strategy) {
            strategies.push(row.strategy);
        }
    }
    let is_shown =
        |metric: &&Metric| sections.iter().flat_map(Section::metrics).any(|shown| shown.key == metric.key);
    html! {
        dl {
            @for strategy in strategies { dt { (strategy.name()) } dd { (strategy.summary()) } }
            @for metric in METRICS.iter().filter(is_shown) {
                @if let Some(meaning) = metric.meaning() { dt { (metric.heading) } dd { (meaning) } }
            }
        }
    }
}

pub fn page(scenario: &Scenario, sections: &[Section]) -> anyhow::Result<String> {
    let title = if scenario.title.is_empty() { "airmend sim" } else { &scenario.title };
    let body = html! {
        h1 { (title) }
        @for conclusion in conclusions(sections) { p.verdict { (conclusion) } }
        p { (scenario.notes) }
        @for section in sections {
            @if !section.case.name.is_empty() { h2 { (section.case.name) } }
            p { (conditions(section)) }
            @if let Some(advice) = advice(section) { p { (advice) } }
            (stills(section)?)
            div {
                @for (series, row) in section.points().take(1).flatten().enumerate() {
                    span.key { span style={ "color:" (colour(series)) } { "■ " } (row.strategy.name()) } " "
                }
                @if !section.case.published.is_empty() { span.key { "○ the paper's" } }
            }
            .panels {
                @for metric in section.metrics() {
                    figure { figcaption { (metric.heading) } (chart(section, metric)) }
                }
            }
            @for table in tables(section) {
                .sheet {
                    table {
                        caption { (table.caption) }
                        @for (line, row) in table.rows.iter().enumerate() {
                            tr { @for cell in row { @if line == 0 { th { (cell) } } @else { td { (cell) } } } }
                        }
                    } } } }
        h2 { "Glossary" }
        (glossary(sections))
    };
    Ok(document(title, include_str!("report.css"), false, body))
}
