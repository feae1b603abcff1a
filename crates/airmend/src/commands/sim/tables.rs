//! The results as tables, JSON and CSV.

use serde_json::{Map, Value, json};

use super::metrics::{METRICS, Metric};
use super::scenario::Scenario;
use super::study::{Row, Section};
use crate::output::{bit_rate, percent, printable, table};

/// A table, with what it shows.
pub struct Sheet {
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
    let cap = span(|row| if row.budget.1 >= 100.0 { "none".into() } else { percent(row.budget.1) });
    let seeds = span(|row| row.seeds.to_string());
    format!(
        "{} frames at {}; {} at {}; latency {}, playout {}, {}; {seeds} seed{}",
        span(|row| row.video.film.frames.len().to_string()),
        span(|row| {
            let bytes: usize = row.video.film.frames.iter().map(|frame| frame.bytes).sum();
            bit_rate(8.0 * bytes as f64 / row.video.film.duration().as_secs_f64().max(1e-3))
        }),
        span(|row| format!("802.11{:?}", row.trial.cell.phy).to_lowercase()),
        span(|row| bit_rate(row.trial.cell.rate())),
        span(|row| format!("{:?}", row.budget.0)),
        span(|row| format!("{:?}", row.trial.playout)),
        if cap == "none" { "no overhead cap".into() } else { format!("overhead cap {cap}") },
        if seeds == "1" { "" } else { "s" },
    )
}

fn cell(section: &Section, row: &Row, metric: &Metric) -> String {
    metric.format_estimate(row.estimate(metric))
        + &section
            .published(row, metric)
            .map_or(String::new(), |value| format!(" [{}]", metric.format(value)))
}

pub fn sheets(section: &Section) -> Vec<Sheet> {
    let (metrics, keys) = (section.metrics(), section.swept_keys());
    let caption = |heading: &str, has_paper: bool| {
        format!("{heading}{}", if has_paper { " [the paper's]" } else { "" })
    };
    if section.case.show.is_empty() {
        let line = |row: &Row| {
            let names = [row.contestant.name().into()]
                .into_iter()
                .chain((!keys.is_empty()).then(|| row.point_name()));
            names.chain(metrics.iter().map(|metric| cell(section, row, metric))).collect()
        };
        let header = ["policy", &keys]
            .into_iter()
            .filter(|name| !name.is_empty())
            .chain(metrics.iter().map(|metric| metric.heading));
        let rows =
            [header.map(String::from).collect()].into_iter().chain(section.rows.iter().map(line)).collect();
        return vec![Sheet { caption: caption("", !section.case.published.is_empty()), rows }];
    }
    let sheet = |metric: &&Metric| {
        let names = section.points().take(1).flatten().map(|row| row.contestant.name().into());
        let line = |point: &[Row]| {
            [point[0].point_name()]
                .into_iter()
                .chain(point.iter().map(|row| cell(section, row, metric)))
                .collect()
        };
        Sheet {
            caption: caption(
                metric.heading,
                section.rows.iter().any(|row| section.published(row, metric).is_some()),
            ),
            rows: [[keys.clone()].into_iter().chain(names).collect()]
                .into_iter()
                .chain(section.points().map(line))
                .collect(),
        }
    };
    metrics.iter().map(sheet).collect()
}

pub fn text(scenario: &Scenario, sections: &[Section]) -> String {
    let lines = |text: &str| text.lines().map(|line| printable(line) + "\n").collect::<String>();
    let mut parts = vec![lines(&scenario.title) + &lines(&scenario.notes)];
    for section in sections {
        parts.push(lines(&section.case.name) + &conditions(section) + "\n");
        for Sheet { caption, rows } in sheets(section) {
            let rows: Vec<Vec<_>> =
                rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
            parts.push(lines(&caption) + &table(&rows));
        }
    }
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}

fn by_metric(value: impl Fn(&Metric) -> Option<f64>) -> impl Iterator<Item = (String, Value)> {
    METRICS.iter().map(move |metric| (metric.key.into(), json!(value(metric))))
}

pub fn json(sections: &[Section]) -> Vec<Value> {
    let object = |section: &Section, row: &Row| {
        let known = |(_, value): &(String, Value)| !value.is_null();
        let mut object = json!({
            "policy": row.contestant.name(),
            "case": Some(&section.case.name).filter(|name| !name.is_empty()),
            "sweep": row.swept.iter().map(|(key, value)| (key.clone(), json!(value))).collect::<Map<_, _>>(),
            "seeds": row.seeds,
            "latency_ms": 1e3 * row.budget.0.as_secs_f64(),
            "max_overhead": row.budget.1,
            "ci95": by_metric(|metric| row.estimate(metric)?.margin).filter(known).collect::<Map<_, _>>(),
            "paper": by_metric(|metric| section.published(row, metric)).filter(known).collect::<Map<_, _>>(),
        });
        by_metric(|metric| Some(row.estimate(metric)?.mean)).for_each(|(key, mean)| object[key] = mean);
        object
    };
    sections.iter().flat_map(|section| section.rows.iter().map(move |row| object(section, row))).collect()
}

/// A spreadsheet runs a cell that starts like a formula, unless a quote comes first.
fn inert(text: &str) -> String {
    format!(
        "{}{text}",
        if text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']) {
            "'"
        } else {
            ""
        }
    )
}

pub fn csv(sections: &[Section]) -> anyhow::Result<String> {
    let mut keys: Vec<_> =
        sections.iter().flat_map(|section| &section.case.sweeps.0).map(|sweep| &sweep.key).collect();
    keys.sort();
    keys.dedup();
    let mut writer = csv::Writer::from_writer(Vec::new());
    let columns = METRICS
        .iter()
        .flat_map(|metric| ["", "_ci95", "_paper"].map(|suffix| format!("{}{suffix}", metric.key)));
    writer.write_record(
        ["policy".into(), "case".into()].into_iter().chain(keys.iter().map(|key| inert(key))).chain(columns),
    )?;
    for (section, row) in
        sections.iter().flat_map(|section| section.rows.iter().map(move |row| (section, row)))
    {
        let swept = keys.iter().map(|&key| {
            row.swept.iter().find(|(other, _)| other == key).map_or(String::new(), |(_, value)| inert(value))
        });
        let figures = METRICS.iter().flat_map(|metric| {
            let estimate = row.estimate(metric);
            [estimate.map(|it| it.mean), estimate.and_then(|it| it.margin), section.published(row, metric)]
        });
        let figures = figures.map(|figure| figure.map_or(String::new(), |figure| figure.to_string()));
        writer.write_record(
            [row.contestant.name().into(), inert(&section.case.name)].into_iter().chain(swept).chain(figures),
        )?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}
