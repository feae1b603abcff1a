//! Decides which of the packets in a NACK are still worth sending, and tells the receiver about the others.
//!
//! A lost packet has two deadlines. Its frame is on time until one budget after it first left. But the frames that
//! depend on it are saved for as long as the receiver still waits. What is not video has only the first.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Importance;

use super::room::has_room_for;
use crate::policy::interface::{Action, NackedPackets, PolicyContext, SentPacket};
use crate::policy::precedence::Rank;

/// How much longer an answer could wait here, and its frame still be on time.
pub(super) fn time_to_playout(context: &PolicyContext<'_>, sent: &SentPacket) -> Option<Duration> {
    context.path.latency.checked_sub(context.now - sent.at + context.path.wait(context.now))
}

/// How much longer an answer could wait here, and the receiver still deliver it in order. Only a queue that has been
/// measured counts, since a wasted answer costs far less than one that is withheld on a wrong forecast.
pub(super) fn time_to_give_up(context: &PolicyContext<'_>, sent: &SentPacket) -> Option<Duration> {
    let path = context.path;
    let waited = context.now - sent.first_nacked.unwrap_or(context.now);
    path.max_wait.checked_sub(waited + path.round_trip.unwrap_or_default() + path.standing_delay)
}

/// NACKs are repeated, so most that name a packet just sent again were written before it could arrive. The same goes
/// for a packet that the camera has only just sent, behind later ones.
pub(super) fn is_in_flight(context: &PolicyContext<'_>, nack: &NackedPackets<'_>, sent: &SentPacket) -> bool {
    sent.resent.is_some_and(|resent| resent.is_in_flight(context.now, nack.seen))
        || sent.straggles_until.is_some_and(|until| context.now < until)
}

/// Fills `granted` with the numbers to answer, whether or not an answer is already on its way.
pub(super) fn triage(
    context: &PolicyContext<'_>,
    nack: &NackedPackets<'_>,
    granted: &mut Vec<u64>,
    actions: &mut Vec<Action>,
) {
    if nack.wants_announcement && !context.is_video {
        // Otherwise it would ask for them once they are announced, while what is still in time waits behind them.
        let in_time = context.sent.partition_point(|sent| time_to_playout(context, sent).is_none());
        actions.extend((nack.accounted < in_time).then_some(Action::Abandon(nack.accounted..in_time)));
    }
    let is_worth_backlog = is_worth_backlog(context, nack);
    granted.clear();
    let mut previous_was_refused = false;
    for &number in nack.numbers {
        let mut is_refused = false;
        match context.sent.get(number) {
            Some(sent) if !sent.is_present() => match actions.last_mut() {
                Some(Action::NeverSent(numbers)) if numbers.end == number => numbers.end += 1,
                _ => actions.push(Action::NeverSent(number..number + 1)),
            },
            // Room may come back while the receiver still waits, and then it asks again.
            Some(sent) if sent.is_protected() && is_worth_backlog && is_in_time(context, sent) => {
                granted.extend(has_room_for(context, Rank::of(sent.label)).then_some(number))
            }
            // An answer that is on its way must still be waited for.
            Some(sent) if is_in_flight(context, nack, sent) => {}
            _ => is_refused = true,
        }
        // In a group, one receiver's bad luck must not make the others give up.
        if is_refused && !context.path.group {
            match actions.last_mut() {
                Some(Action::Abandon(numbers)) if previous_was_refused => numbers.end = number + 1,
                _ => actions.push(Action::Abandon(number..number + 1)),
            }
        }
        previous_was_refused = is_refused;
    }
}

fn is_in_time(context: &PolicyContext<'_>, sent: &SentPacket) -> bool {
    let is_needed_late =
        context.is_video && !context.path.group && sent.label.importance != Importance::Disposable;
    time_to_playout(context, sent).is_some() || is_needed_late && time_to_give_up(context, sent).is_some()
}

/// The answer to an outage is a backlog, and frames are late until the link's spare room has drained it. That saves frames
/// only if it ends before the next key frame, which is half a group of pictures away on average.
fn is_worth_backlog(context: &PolicyContext<'_>, nack: &NackedPackets<'_>) -> bool {
    let path = context.path;
    let bytes = nack.numbers.iter().filter_map(|&number| context.sent.get(number)).map(|sent| sent.len).sum();
    let [key, other, _] = context.video.packets;
    let until_key_frame = (key + f64::from(context.video.gop - 1) * other) / 2.0;
    let drains_in_time =
        path.spare_share().is_none_or(|spare| nack.numbers.len() as f64 <= 1.0 + spare * until_key_frame);
    drains_in_time || path.time_to_send(bytes) + path.burst_delay <= path.latency
}
