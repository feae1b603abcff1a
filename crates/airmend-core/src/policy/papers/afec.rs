//! `afec`: more repair as the delay falls, and less as it rises (Park et al., as in Lin, Shieh and Hwang, section II-B).

use super::blocks::BlockRule;
use crate::policy::interface::PolicyContext;

#[derive(Debug)]
pub(in crate::policy) struct Afec;

impl BlockRule for Afec {
    /// From half as many packets again with no queueing delay, to none at half the budget.
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, _: usize) -> f64 {
        let room = 1.0 - 2.0 * context.path.queue_delay.div_duration_f64(context.path.latency);
        k as f64 / 2.0 * room.max(0.0)
    }
}
