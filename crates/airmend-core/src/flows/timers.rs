//! One timer for each of many owners.

use alloc::collections::BTreeSet;

use crate::time::Time;

#[derive(Debug)]
pub(super) struct Timers<K>(BTreeSet<(Time, K)>);

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Copy> Timers<K> {
    /// Moves an owner's timer. The owner keeps in `armed` where it stands.
    pub fn set(&mut self, owner: K, armed: &mut Option<Time>, deadline: Option<Time>) {
        if *armed != deadline {
            if let Some(former) = core::mem::replace(armed, deadline) {
                self.0.remove(&(former, owner));
            }
            self.0.extend(deadline.map(|deadline| (deadline, owner)));
        }
    }

    pub fn earliest(&self) -> Option<Time> {
        self.0.first().map(|&(at, _)| at)
    }

    /// The owners whose timers have run out. Each stays so until its timer is moved.
    pub fn due(&self, now: Time) -> impl Iterator<Item = K> {
        self.0.iter().take_while(move |&&(at, _)| at <= now).map(|&(_, owner)| owner)
    }
}
