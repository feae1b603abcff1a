//! Describes the flows of a capture.

use std::collections::BTreeMap;
use std::fmt::Write;

use airmend_media::{Codec, Content};
use airmend_sim::input::{FlowSurvey, LossPattern, Survey};
use serde_json::{Value, json};

use super::{advice, frames};
use crate::output::{self, bit_rate, percent};

/// Fewer datagrams of unknown content are a lookup or a greeting, not a stream.
const LEAST_STREAM: u64 = 16;

/// The most flows that are not video to name one by one.
const MOST_OTHERS: usize = 12;

/// The most buckets of a histogram that are printed.
const MOST_BUCKETS: usize = 10;

fn may_be_video(flow: &FlowSurvey) -> bool {
    let is_stream = flow.packets >= LEAST_STREAM && !["rtcp", "airmend"].contains(&flow.transport);
    flow.content == Content::Video || flow.content == Content::Unknown && is_stream
}

pub fn show(survey: &Survey, json: bool) -> anyhow::Result<()> {
    let (videos, others): (Vec<_>, Vec<_>) = survey.flows.iter().partition(|flow| may_be_video(flow));
    if json {
        let values = |flows: &[&FlowSurvey]| flows.iter().map(|flow| value(flow)).collect::<Vec<_>>();
        let brief = others.iter().map(|flow| identity(flow)).collect::<Vec<_>>();
        let all = json!({"flows": values(&videos), "other_flows": brief, "warnings": survey.warnings});
        return output::show(true, &all, String::new);
    }
    let mut text: String = videos.iter().map(|flow| describe(flow) + "\n").collect();
    if !others.is_empty() {
        text += "Not video:\n";
        for flow in others.iter().take(MOST_OTHERS) {
            let content = if flow.content == Content::Unknown { "" } else { flow.content.name() };
            _ = writeln!(
                text,
                "  {}: {}, {} packets",
                title(flow),
                [flow.transport, content].join(" ").trim(),
                flow.packets
            );
        }
        if others.len() > MOST_OTHERS {
            _ = writeln!(text, "  and {} more", others.len() - MOST_OTHERS);
        }
        text += "\n";
    }
    match videos.first() {
        Some(flow) => text += &advice::describe(flow),
        None => text += "No video was found in this capture.\n",
    }
    output::print(&text)?;
    Ok(())
}

fn title(flow: &FlowSurvey) -> String {
    let rtp =
        flow.rtp.map(|(ssrc, payload_type)| format!(", SSRC {ssrc:#010x}, payload type {payload_type}"));
    format!("{} -> {}{}", flow.source, flow.destination, rtp.unwrap_or_default())
}

fn rate(flow: &FlowSurvey) -> Option<f64> {
    (!flow.duration.is_zero()).then(|| (flow.bytes as f64 * 8.0 / flow.duration.as_secs_f64()).round())
}

fn identity(flow: &FlowSurvey) -> Value {
    json!({
        "src": flow.source.to_string(), "dst": flow.destination.to_string(), "transport": flow.transport,
        "content": flow.content.name(), "packets": flow.packets, "bytes": flow.bytes,
        "ssrc": flow.rtp.map(|(ssrc, _)| format!("{ssrc:#010x}")), "payload_type": flow.rtp.map(|(_, payload_type)| payload_type),
    })
}

fn value(flow: &FlowSurvey) -> Value {
    let census = flow.census.as_ref();
    let loss = flow.loss.as_ref();
    let detail = json!({
        "codec": flow.codec.map_or("unknown", Codec::name),
        "frames": census.map(|census| census.frames()),
        "key_frames": census.filter(|_| flow.codec.is_some() && flow.transport != "srtp").map(|census| census.key_frames),
        "gop": census.and_then(|census| census.structure.gop()),
        "refresh_period": census.and_then(|census| census.structure.refresh_period()),
        "frame_sizes": census.map(frames::sizes),
        "seconds": flow.duration.as_secs_f64(), "bit_rate": rate(flow), "largest_datagram": flow.largest,
        "repeats": flow.repeats, "missing_seq": loss.map(|loss| loss.missing), "continuity_breaks": flow.breaks,
        "loss": loss.map(|loss| json!({
            "rate": loss.missing as f64 / loss.expected as f64, "duplicates": loss.duplicates,
            "mean_burst": loss.mean_burst(), "burst_lengths": loss.bursts,
            "mean_distance": loss.mean_distance(), "distances": loss.distances,
        })),
        "command": advice::command(flow),
    });
    [identity(flow), detail].into_iter().filter_map(|part| part.as_object().cloned()).flatten().collect()
}

fn describe(flow: &FlowSurvey) -> String {
    let mut text = format!(
        "{}\n  {} in {}",
        title(flow),
        flow.codec.map_or("unknown codec", Codec::name),
        flow.transport
    );
    _ = write!(
        text,
        ", {} packets of up to {} bytes, {:.2} s",
        flow.packets,
        flow.largest,
        flow.duration.as_secs_f64()
    );
    if let Some(rate) = rate(flow) {
        _ = write!(text, ", {}", bit_rate(rate));
    }
    text += "\n";
    if flow.repeats > 0 {
        _ = writeln!(
            text,
            "  {} of the packets repeat the one before, and are otherwise left out",
            flow.repeats
        );
    }
    match &flow.census {
        Some(census) if census.frames() > 0 => text += &frames::describe(census),
        Some(_) => text += "  no frame starts in the capture\n",
        None => text += "  no headers mark its frames\n",
    }
    match (&flow.loss, flow.breaks) {
        (Some(loss), _) => text + &describe_loss(loss),
        (None, Some(breaks)) => {
            text + &format!(
                "  loss: no sequence numbers; breaks in the video's continuity counter: {breaks}\n"
            )
        }
        (None, None) => text + "  loss: unknown, with no sequence numbers\n",
    }
}

fn describe_loss(loss: &LossPattern) -> String {
    let mut text = format!(
        "  loss: {} of {} packets ({})\n",
        loss.missing,
        loss.expected,
        percent(loss.missing as f64 / loss.expected as f64)
    );
    if let Some(mean) = loss.mean_burst() {
        let lengths = histogram(&loss.bursts, |len| len.to_string());
        _ = writeln!(text, "  burst lengths: mean {mean:.1}; {lengths}");
    }
    if let Some(mean) = loss.mean_distance() {
        let power_of_two = |len| if len == 1 { "1".into() } else { format!("{len}-{}", 2 * len - 1) };
        _ = writeln!(text, "  loss distances: mean {mean:.1}; {}", histogram(&loss.distances, power_of_two));
    }
    text
}

fn histogram(counts: &BTreeMap<u64, u64>, bucket: fn(u64) -> String) -> String {
    let mut parts: Vec<_> =
        counts.iter().take(MOST_BUCKETS).map(|(&len, count)| format!("{count} of {}", bucket(len))).collect();
    if let Some(&longest) = counts.keys().skip(MOST_BUCKETS).next_back() {
        parts.push(format!("more up to {}", bucket(longest)));
    }
    parts.join(", ")
}
