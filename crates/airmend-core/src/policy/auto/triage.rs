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

/// Telling a receiver not to wait only saves it delay, so the last tenth of the cap is kept for better things.
const RESERVE_FOR_ABANDON: f64 = 0.1;

/// How much longer an answer could wait here, and its frame still be on time.
pub(super) fn time_to_playout(context: &PolicyContext<'_>, sent: &SentPacket) -> Option<Duration> {
    context.path.latency.checked_sub(context.now - sent.at + context.path.wait(context.now))
}

/// How much longer an answer could wait here, and the receiver still deliver it in order.
pub(super) fn time_to_give_up(context: &PolicyContext<'_>, sent: &SentPacket) -> Option<Duration> {
    let path = context.path;
    let waited = context.now - sent.first_nacked.unwrap_or(context.now);
    path.max_wait
        .checked_sub(waited + path.round_trip.unwrap_or_default() + hopeful(path.wait(context.now), context))
}

/// The shortest that a predicted time may well turn out to be. Predictions count packets that a full queue has dropped,
/// and the link may be faster than any burst has shown. Where it has room, a wasted answer costs far less than one that
/// is wrongly withheld.
pub(super) fn hopeful(predicted: Duration, context: &PolicyContext<'_>) -> Duration {
    predicted.mul_f64(1.0 - 0.4 * context.path.headroom)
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
    let first_useful = first_useful(context, nack);
    granted.clear();
    let mut previous_was_refused = false;
    for &number in nack.numbers {
        let sent = context.sent.get(number);
        let mut is_refused = false;
        match sent {
            Some(sent) if !sent.is_present() => match actions.last_mut() {
                Some(Action::NeverSent(numbers)) if numbers.end == number => numbers.end += 1,
                _ => actions.push(Action::NeverSent(number..number + 1)),
            },
            Some(sent) if number >= first_useful && is_worth_sending(context, sent) => granted.push(number),
            // An answer that is on its way must still be waited for.
            Some(sent) if is_in_flight(context, nack, sent) => {}
            _ => is_refused = true,
        }
        // In a group, one receiver's bad luck must not make the others give up.
        if is_refused && !context.path.group && context.reserve > RESERVE_FOR_ABANDON {
            match actions.last_mut() {
                Some(Action::Abandon(numbers)) if previous_was_refused => numbers.end = number + 1,
                _ => actions.push(Action::Abandon(number..number + 1)),
            }
        }
        previous_was_refused = is_refused;
    }
}

fn is_worth_sending(context: &PolicyContext<'_>, sent: &SentPacket) -> bool {
    let is_needed_late = context.is_video && sent.label.importance != Importance::Disposable;
    let is_in_time = time_to_playout(context, sent).is_some()
        || is_needed_late && time_to_give_up(context, sent).is_some();
    sent.is_protected() && has_room_for(context, Rank::of(sent.label)) && is_in_time
}

/// After an outage, the link may not carry all that is missing while the receiver still waits. Part of a group of
/// pictures is of no use to what follows, so this finds the oldest key frame from which all the rest fits.
fn first_useful(context: &PolicyContext<'_>, nack: &NackedPackets<'_>) -> u64 {
    let Some(oldest) = nack.numbers.iter().find_map(|&number| context.sent.get(number)) else { return 0 };
    let available = time_to_give_up(context, oldest).unwrap_or_default();
    let mut bytes = 0;
    let mut first_useful = 0;
    for &number in nack.numbers.iter().rev() {
        let Some(sent) = context.sent.get(number).filter(|sent| sent.resent.is_none()) else { continue };
        bytes += sent.len;
        let is_late = time_to_playout(context, sent).is_none();
        if is_late && hopeful(context.path.time_to_send(bytes), context) > available {
            return if first_useful == 0 { number + 1 } else { first_useful };
        }
        if sent.label.starts_frame && sent.label.importance == Importance::Key {
            first_useful = number;
        }
    }
    0
}
