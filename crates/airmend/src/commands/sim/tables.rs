//! The results as tables, JSON and CSV.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::metrics::{METRICS, Metric};
use super::scenario::Scenario;
use super::study::{Row, Section};
use super::verdict::conclude;
use crate::output::{bit_rate, percent, printable, table, wrap};

/// A table, with what it shows.
pub struct Table {
    pub caption: String,
    pub rows: Vec<Vec<String>>,
}

/// What a section's runs start from. A condition that the sweep changes is given from its first value to its last.
pub fn conditions(section: &Section) -> String {
    let span = |of: fn(&Row) -> String| {
        let first = of(&section.rows[0]);
        let last = section.rows.iter().map(of).rfind(|other| *other != first);
        last.map_or_else(|| first.clone(), |last| format!("{first} to {last}"))
    };
    let cap = span(|row| if row.max_overhead >= 100.0 { "none".into() } else { percent(row.max_overhead) });
    let seeds = span(|row| row.seeds.to_string());
    format!(
        "{} frames at {}; {}; latency {}, playout {}, {}; {seeds} seed{}",
        span(|row| row.video.film.frames.len().to_string()),
        span(|row| {
            let bytes: usize = row.video.film.frames.iter().map(|frame| frame.bytes).sum();
            bit_rate(8.0 * bytes as f64 / row.video.film.duration().as_secs_f64().max(1e-3))
        }),
        if section.rows[0].trial.is_recorded {
            "the recorded link".into()
        } else {
            let phy = span(|row| format!("802.11{:?}", row.trial.cell.phy).to_lowercase());
            format!("{phy} at {}", span(|row| bit_rate(row.trial.cell.rate())))
        },
        span(|row| format!("{:?}", row.latency)),
        span(|row| format!("{:?}", row.trial.playout)),
        if cap == "none" { "no overhead cap".into() } else { format!("overhead cap {cap}") },
        if seeds == "1" { "" } else { "s" },
    )
}

/// What to change, if a section's runs have shown that, and at which points of its sweep.
pub fn advice(section: &Section) -> Option<String> {
    let advised: Vec<_> = section.rows.iter().filter(|row| row.advice().is_some()).collect();
    let advice = advised.first()?.advice()?;
    let place = if section.swept_keys().is_empty() {
        "Here".into()
    } else {
        format!("Here, {},", section.place_of(advised))
    };
    Some(format!("{place} {advice}."))
}

/// What each section comes to, under its name if it has one.
pub fn conclusions(sections: &[Section]) -> Vec<String> {
    let named = |section: &Section| match &section.case.name[..] {
        "" => conclude(section),
        name => format!("{name}: {}", conclude(section)),
    };
    sections.iter().map(named).collect()
}

fn cell(section: &Section, row: &Row, metric: &Metric) -> String {
    let ours = metric.format_estimate(row.estimate(metric));
    match section.published(row, metric) {
        Some(published) => format!("{ours} [{}]", metric.format(published)),
        None => ours,
    }
}

fn caption(heading: &str, has_published: bool) -> String {
    if has_published { format!("{heading} [the paper's]") } else { heading.into() }
}

/// A table for each metric that the case asks for, or else one with the usual metrics.
pub fn tables(section: &Section) -> Vec<Table> {
    if section.case.show.is_empty() {
        vec![summary_table(section)]
    } else {
        section.metrics().into_iter().map(|metric| metric_table(section, metric)).collect()
    }
}

/// A line for each strategy at each point, and a column for each metric.
fn summary_table(section: &Section) -> Table {
    let metrics = section.metrics();
    let keys = section.swept_keys();
    let has_sweep = !keys.is_empty();

    let mut header = vec!["policy".to_string()];
    if has_sweep {
        header.push(keys);
    }
    header.extend(metrics.iter().map(|metric| metric.heading.to_string()));
    let mut rows = vec![header];
    for row in &section.rows {
        let mut line = vec![row.strategy.name().to_string()];
        if has_sweep {
            line.push(row.point_name());
        }
        line.extend(metrics.iter().map(|metric| cell(section, row, metric)));
        rows.push(line);
    }
    Table { caption: caption("", !section.case.published.is_empty()), rows }
}

/// A line for each point, and a column for each strategy.
fn metric_table(section: &Section, metric: &Metric) -> Table {
    let first_point = section.points().next().unwrap_or_default();
    let mut header = vec![section.swept_keys()];
    header.extend(first_point.iter().map(|row| row.strategy.name().to_string()));
    let mut rows = vec![header];
    for point in section.points() {
        let mut line = vec![point[0].point_name()];
        line.extend(point.iter().map(|row| cell(section, row, metric)));
        rows.push(line);
    }
    let has_published = section.rows.iter().any(|row| section.published(row, metric).is_some());
    Table { caption: caption(metric.heading, has_published), rows }
}

pub fn text(scenario: &Scenario, sections: &[Section]) -> String {
    let lines = |text: &str| text.lines().map(|line| printable(line) + "\n").collect::<String>();
    let mut parts = vec![lines(&scenario.title)];
    parts.extend(conclusions(sections).iter().map(|conclusion| wrap(&printable(conclusion))));
    parts.push(lines(&scenario.notes));
    for section in sections {
        parts.push(lines(&section.case.name) + &conditions(section) + "\n");
        for Table { caption, rows } in tables(section) {
            let rows: Vec<Vec<_>> =
                rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
            parts.push(lines(&caption) + &table(&rows));
        }
        parts.extend(advice(section).map(|advice| lines(&advice)));
    }
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}

/// The metrics for which there is a value, by their keys.
fn by_metric(value: impl Fn(&Metric) -> Option<f64>) -> Map<String, Value> {
    let entries = METRICS.iter().map(|metric| (metric.key.into(), json!(value(metric))));
    entries.filter(|(_, value)| !value.is_null()).collect()
}

pub fn json(sections: &[Section]) -> Vec<Value> {
    let object = |section: &Section, row: &Row| {
        let mut object = json!({
            "policy": row.strategy.name(),
            "case": Some(&section.case.name).filter(|name| !name.is_empty()),
            "sweep": row.swept.iter().map(|(key, value)| (key.clone(), json!(value))).collect::<Map<_, _>>(),
            "seeds": row.seeds,
            "advice": row.advice(),
            "latency_ms": 1e3 * row.latency.as_secs_f64(),
            "max_overhead": row.max_overhead,
            "ci95": by_metric(|metric| row.estimate(metric)?.margin),
            "paper": by_metric(|metric| section.published(row, metric)),
        });
        for metric in &METRICS {
            object[metric.key] = json!(row.estimate(metric).map(|estimate| estimate.mean));
        }
        object
    };
    sections.iter().flat_map(|section| section.rows.iter().map(move |row| object(section, row))).collect()
}

/// A spreadsheet runs a cell that starts like a formula, unless a quote comes first.
fn as_text(text: &str) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']);
    if is_formula { format!("'{text}") } else { text.into() }
}

pub fn csv(sections: &[Section]) -> anyhow::Result<String> {
    let keys: BTreeSet<&String> =
        sections.iter().flat_map(|section| &section.case.sweeps.0).map(|sweep| &sweep.key).collect();
    let mut writer = csv::Writer::from_writer(Vec::new());

    let mut header = vec!["policy".to_string(), "case".to_string()];
    header.extend(keys.iter().map(|key| as_text(key)));
    for metric in &METRICS {
        header.extend(["", "_ci95", "_paper"].map(|suffix| format!("{}{suffix}", metric.key)));
    }
    writer.write_record(header)?;

    for section in sections {
        for row in &section.rows {
            let mut record = vec![row.strategy.name().to_string(), as_text(&section.case.name)];
            for &key in &keys {
                let swept = row.swept.iter().find(|(other, _)| other == key);
                record.push(swept.map_or(String::new(), |(_, value)| as_text(value)));
            }
            for metric in &METRICS {
                let estimate = row.estimate(metric);
                let mean = estimate.map(|estimate| estimate.mean);
                let margin = estimate.and_then(|estimate| estimate.margin);
                for figure in [mean, margin, section.published(row, metric)] {
                    record.push(figure.map_or(String::new(), |figure| figure.to_string()));
                }
            }
            writer.write_record(record)?;
        }
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}
