//! One metric of a section as an SVG chart: lines over a sweep, or else bars.

use maud::{Markup, html};

use super::metrics::Metric;
use super::study::{Row, Section};

/// Okabe and Ito's colours, which most colour-blind readers can tell apart.
const COLOURS: [&str; 8] =
    ["#777777", "#e69f00", "#0072b2", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#b8a800"];
const DASHES: [&str; 3] = ["none", "6 3", "2 3"];

/// The plot's area within the view box of 360 by 220.
const LEFT: f64 = 58.0;
const WIDTH: f64 = 292.0;
const TOP: f64 = 10.0;
const HEIGHT: f64 = 170.0;

pub fn colour(series: usize) -> &'static str {
    COLOURS[series % COLOURS.len()]
}

/// A round step, of which four cover `most`.
fn step_for(most: f64, metric: &Metric) -> f64 {
    let power = libm::exp10(libm::log10(most.max(1e-9) / 4.0).floor());
    let mut steps =
        (0..20).flat_map(|decade| [1.0, 2.0, 2.5, 5.0].map(|factor| factor * power * 10f64.powi(decade)));
    steps.find(|&step| 4.0 * step >= most && metric.can_show(step)).unwrap_or(most)
}

pub fn chart(section: &Section, metric: &Metric) -> Markup {
    let points: Vec<&[Row]> = section.points().collect();
    let highest =
        |row: &Row| [row.estimate(metric).map(|estimate| estimate.mean), section.published(row, metric)];
    let most = section.rows.iter().flat_map(highest).flatten().fold(0.0, f64::max);
    let step = step_for(if most > 0.0 { most } else { 1.0 }, metric);
    let y = |value: f64| (TOP + HEIGHT * (1.0 - (value / (4.0 * step)).clamp(0.0, 1.0))).round();
    let has_lines = points.len() > 1;
    let slots = if has_lines { points.len() } else { points[0].len() };
    let slot_width = WIDTH / slots as f64;
    let x = |slot: usize| (LEFT + slot_width * (slot as f64 + 0.5)).round();
    let path = |series: usize| {
        let corner = |(slot, point): (usize, &&[Row])| {
            Some(format!("{},{} ", x(slot), y(point.get(series)?.estimate(metric)?.mean)))
        };
        points.iter().enumerate().filter_map(corner).collect::<String>()
    };
    html! {
        svg viewBox="0 0 360 220" role="img" aria-label=(metric.heading) {
            @for value in (0..=4).map(|tick| f64::from(tick) * step) {
                line.grid x1=(LEFT) x2=(LEFT + WIDTH) y1=(y(value)) y2=(y(value)) {}
                text x=(LEFT - 6.0) y=(y(value) + 4.0) text-anchor="end" { (metric.format(value)) }
            }
            @if has_lines {
                @for (slot, point) in points.iter().enumerate().step_by(slots.div_ceil(8)) {
                    text x=(x(slot)) y="196" text-anchor="middle" { (point[0].point_name()) }
                }
                text x=(LEFT + WIDTH / 2.0) y="214" text-anchor="middle" { (section.swept_keys()) }
                @for series in 0..points[0].len() {
                    polyline points=(path(series)) fill="none" stroke=(colour(series)) stroke-width="2" stroke-dasharray=(DASHES[series / COLOURS.len() % DASHES.len()]) {}
                }
            }
            @for (slot, point) in points.iter().enumerate() {
                @for (series, row) in point.iter().enumerate() {
                    @let x = x(if has_lines { slot } else { series });
                    @if let Some(estimate) = row.estimate(metric) {
                        g fill=(colour(series)) {
                            title { (row.strategy.name()) ": " (metric.format_estimate(Some(estimate))) }
                            @if has_lines {
                                circle cx=(x) cy=(y(estimate.mean)) r="3" {}
                            } @else {
                                rect x=(x - 0.35 * slot_width) y=(y(estimate.mean)) width=(0.7 * slot_width) height=(y(0.0) - y(estimate.mean)) {}
                            }
                        }
                        @if let Some(margin) = estimate.margin {
                            line x1=(x) x2=(x) y1=(y(estimate.mean - margin)) y2=(y(estimate.mean + margin)) stroke="currentColor" {}
                        }
                    }
                    @if !has_lines && slots <= 6 {
                        text x=(x) y="196" text-anchor="middle" { (row.strategy.name()) }
                    }
                    @if let Some(value) = section.published(row, metric) {
                        circle cx=(x) cy=(y(value)) r="5" fill="Canvas" fill-opacity="0.6" stroke=(colour(series)) stroke-width="1.5" {}
                    }
                }
            }
        }
    }
}
