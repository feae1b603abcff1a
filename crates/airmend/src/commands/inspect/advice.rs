//! The `protect` command that suits a stream.

use std::net::SocketAddr;

use airmend_core::LARGEST_PROTECTED;
use airmend_media::Content;
use airmend_sim::input::FlowSurvey;

pub const GENERAL_COMMAND: &str = "airmend protect --listen :5000 --to PLAYER:5002";

pub fn command(flow: &FlowSurvey) -> String {
    let to = flow.destination;
    let port = to.port();
    // On one host the two ports must differ. A step of two leaves RTCP its own.
    let listen = if to.ip().is_loopback() || to.ip().is_multicast() {
        port.checked_add(2).unwrap_or(port.wrapping_sub(2))
    } else {
        port
    };
    let mut command = format!("airmend protect --listen :{listen} --to {}", quoted(to));
    if to.ip().is_multicast() {
        command += " --multicast-iface wlan0";
    }
    // The budget must outlast the longest outage, and leave as long again for the repair.
    let longest_burst =
        flow.loss.as_ref().and_then(|loss| loss.bursts.keys().next_back().copied()).unwrap_or(0);
    let outage_ms =
        1e3 * flow.duration.as_secs_f64() * longest_burst.saturating_sub(1) as f64 / flow.packets as f64;
    // The default budget of 100 ms covers 50. A longer one is rounded up to a multiple of 50 ms.
    if outage_ms > 50.0 {
        command += &format!(" --latency {}ms", ((2.0 * outage_ms / 50.0).ceil() * 50.0).min(1000.0));
        // A budget that is given alone is also the longest wait.
        command += if flow.content == Content::Video { " --max-wait 1s" } else { "" };
    }
    command
}

/// A shell would take the brackets of an IPv6 address for a pattern.
fn quoted(address: SocketAddr) -> String {
    if address.is_ipv6() { format!("'{address}'") } else { address.to_string() }
}

pub fn describe(flow: &FlowSurvey) -> String {
    let mut notes = Vec::new();
    if flow.transport == "srt" {
        notes.push(
            "SRT already retransmits what is lost. airmend is meant to carry the stream in its place."
                .to_string(),
        );
    }
    if flow.largest > LARGEST_PROTECTED {
        notes.push(format!(
            "Datagrams over {LARGEST_PROTECTED} bytes are repaired only between two relays, or with --iface at both ends."
        ));
    }
    if let Some(loss) = &flow.loss
        && let Some(burst) = loss.mean_burst()
    {
        let share = loss.missing as f64 / loss.expected as f64;
        notes.push(format!(
            "If nothing can come back over the link, add: --assume-loss {:.0}% --assume-burst {:.0}",
            (100.0 * share).ceil().min(90.0),
            burst.min(1000.0)
        ));
    }
    notes.push(format!(
        "To protect it, point the camera at this, and run 'airmend repair' at {}:",
        flow.destination
    ));
    format!("{}\n  {}\n", notes.join("\n"), command(flow))
}
