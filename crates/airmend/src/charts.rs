//! The strips and plots of the status page and of a probe's report. Their labels are HTML, so they keep their size on a phone.

use std::ops::Range;

use maud::{Markup, html};

pub const STYLE: &str = include_str!("charts.css");

/// A mark this close to the one before it, as a share of the width, has a line but no label.
const LABEL_WIDTH: f64 = 0.04;

/// The seconds that a chart spans, with the labels of their start, their middle and their end.
pub struct Axis {
    pub seconds: Range<f64>,
    pub labels: [String; 3],
}

impl Axis {
    /// From 0 to 1.
    fn place(&self, time: f64) -> f64 {
        ((time - self.seconds.start) / (self.seconds.end - self.seconds.start)).clamp(0.0, 1.0)
    }

    fn draw(&self) -> Markup {
        html! { .x { @for label in &self.labels { span { (label) } } } }
    }
}

/// The frames of some time.
pub struct Frames {
    pub seconds: Range<f64>,
    /// How many were on time, late and broken. With none at all, media flowed that was not judged.
    pub counts: [f64; 3],
}

pub fn key() -> Markup {
    html! { p { span.key.good { "on time" } " " span.key.late { "late" } " " span.key.broken { "broken" } } }
}

/// Frames over time. Later ones cover earlier ones. `marks` has the time and the number of each event, in order of time.
pub fn strip(caption: &str, axis: &Axis, frames: &[Frames], marks: &[(f64, usize)]) -> Markup {
    let bars = frames.iter().flat_map(|Frames { seconds, counts: [good, late, broken] }| {
        let (left, right, all) = (axis.place(seconds.start), axis.place(seconds.end), good + late + broken);
        let layers = if all > 0.0 {
            [("good", 1.0), ("late", (late + broken) / all), ("broken", broken / all)]
        } else {
            [("unknown", 1.0), ("late", 0.0), ("broken", 0.0)]
        };
        // A single bad frame must show among the good ones of its time.
        let shown = layers.into_iter().filter(|&(_, share)| share > 0.0);
        shown.map(move |(class, share)| (class, left, (right - left).max(0.002), share.max(0.15)))
    });
    let mut free_from = f64::MIN;
    let labels = marks.iter().map(|&(time, number)| (axis.place(time), number)).filter(|&(place, _)| {
        let has_room = place >= free_from;
        free_from = if has_room { place + LABEL_WIDTH } else { free_from };
        has_room
    });
    html! {
        figure.strip {
            figcaption { (caption) }
            @if !marks.is_empty() {
                .marks { @for (place, number) in labels { b style=(format!("left:{:.1}%", 100.0 * place)) { (number) } } }
            }
            svg viewBox="0 0 1 1" preserveAspectRatio="none" role="img" aria-label=(caption) {
                @for (class, x, width, height) in bars {
                    rect class=(class) x=(short(x)) y=(short(1.0 - height)) width=(short(width)) height=(short(height)) {}
                }
                @for &(time, _) in marks {
                    line x1=(short(axis.place(time))) x2=(short(axis.place(time))) y1="0" y2="1" {}
                }
            }
            (axis.draw())
        }
    }
}

/// A value over time, from zero to a round figure of at least `least_top`.
pub fn plot(
    caption: Markup,
    axis: &Axis,
    points: &[(f64, f64)],
    least_top: f64,
    show: fn(f64) -> String,
) -> Markup {
    let highest = points.iter().map(|&(_, value)| value).fold(0.0, f64::max);
    let tops =
        (0..12).flat_map(|decade| [1.0, 2.0, 5.0].map(|factor| least_top * factor * 10f64.powi(decade)));
    let top = tops.into_iter().find(|&top| top >= highest).unwrap_or(highest);
    let corners: String = points
        .iter()
        .map(|&(time, value)| format!("{},{} ", short(axis.place(time)), short(0.98 - 0.96 * value / top)))
        .collect();
    html! {
        figure {
            figcaption { (caption) }
            .plot {
                .y { span { (show(top)) } span { (show(top / 2.0)) } span { (show(0.0)) } }
                svg viewBox="0 0 1 1" preserveAspectRatio="none" role="img" { polyline points=(corners) {} }
                (axis.draw())
            }
        }
    }
}

pub fn milliseconds(value: f64) -> String {
    format!("{value:.*} ms", usize::from(value < 10.0 && value > 0.0))
}

fn short(coordinate: f64) -> String {
    format!("{coordinate:.4}")
}
