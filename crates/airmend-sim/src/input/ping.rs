//! Reads what `ping` prints on Linux, BusyBox, macOS and Windows.

use super::error::{InputError, invalid};

/// What a run of `ping` has shown.
#[derive(Debug, Default)]
pub(super) struct Ping {
    /// The number of each request that was answered, as it was printed.
    pub answered: Vec<u64>,
    /// The first request's number, if the output starts with that, and how many were sent as far as it says.
    pub first: Option<u64>,
    pub sent: u64,
}

/// Whether a line is one that `ping` prints near its start.
pub(super) fn recognises(line: &str) -> bool {
    ["PING ", "Pinging ", "Reply from "].iter().any(|start| line.trim_start().starts_with(start))
        || line.contains("icmp_seq")
        || line.contains("bytes from") && line.contains(" seq=")
}

pub(super) fn read(
    lines: impl Iterator<Item = Result<(usize, String), InputError>>,
) -> Result<Ping, InputError> {
    let mut ping = Ping::default();
    for line in lines {
        let (_, line) = line?;
        // Text that was pasted from a page has other kinds of space.
        let line = line.trim().replace(char::is_whitespace, " ");
        let line = line.as_str();
        let number =
            line.split_once("seq").and_then(|(_, rest)| leading_number(rest.trim_start_matches(['=', ' '])));
        if line.starts_with("PING") {
            if ping.first.is_some() {
                return Err(invalid("it holds more than one run of ping; keep one"));
            }
            // Linux's counts from 1. The others say "56 data bytes" after a colon, and count from 0.
            ping.first = Some((!line.contains("): ")).into());
        } else if let Some(number) = number {
            // A router's complaint and a note of a timeout have a number too.
            ping.answered.extend(line.contains("bytes from").then_some(number));
            ping.sent = ping.sent.max(number + 1 - ping.first.unwrap_or(0).min(number));
        } else if line.contains("packets transmitted") {
            ping.sent = leading_number(line).unwrap_or(ping.sent);
        } else if ["Reply from", "Request timed out", "General failure"]
            .iter()
            .any(|start| line.starts_with(start))
        {
            // Windows prints a line for each request, and no numbers.
            ping.answered.extend((line.contains("time=") || line.contains("time<")).then_some(ping.sent));
            (ping.first, ping.sent) = (Some(0), ping.sent + 1);
        }
    }
    if ping.answered.is_empty() {
        return Err(invalid(
            "it shows no answer to any ping; run ping without -q and -f, to a host that answers",
        ));
    }
    Ok(ping)
}

fn leading_number(text: &str) -> Option<u64> {
    text.split(|character: char| !character.is_ascii_digit()).next()?.parse::<u32>().ok().map(Into::into)
}
