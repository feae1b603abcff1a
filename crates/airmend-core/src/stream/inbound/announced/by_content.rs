//! Finds a reorder buffer's slots by their content.
//!
//! Identical datagrams are interchangeable, so a lost one is simply copied from its twin.

use core::time::Duration;

use airmend_gf::Symbol;
use airmend_media::is_ts_filler;

use crate::fec::Fingerprint;
use crate::stream::inbound::context::Context;
use crate::stream::inbound::reorder::{Recovered, ReorderBuffer};
use crate::stream::inbound::slot::{Arrival, Slot, SlotState};
use crate::time::Time;

/// How often some content has been announced recently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Announced {
    Never,
    Once,
    /// It is filler, and may well come again.
    Repeatedly,
}

impl ReorderBuffer {
    /// The slots with this content, newest first.
    pub(super) fn slots_with(&self, fingerprint: Fingerprint) -> impl Iterator<Item = &Slot> {
        let slots = self.slots.range(0..u64::MAX).rev().map(|(_, slot)| slot);
        slots.filter(move |slot| slot.fingerprint == Some(fingerprint))
    }

    pub(super) fn announced(&self, fingerprint: Fingerprint) -> Announced {
        match self.slots_with(fingerprint).take(2).count() {
            0 => Announced::Never,
            1 => Announced::Once,
            _ => Announced::Repeatedly,
        }
    }

    /// Whether an arrival is a copy of the one datagram with its content: the original of a recovered or skipped one, or
    /// one that the link has doubled. MPEG-TS repeats its tables, so the same content may come again as news later on.
    pub(super) fn is_copy(&self, arrival: &Arrival, latency: Duration) -> bool {
        let mut alike = self.slots_with(arrival.fingerprint);
        match (alike.next(), alike.next()) {
            (Some(slot), None) => {
                let has_arrived = slot.order != Arrival::RECOVERED && slot.state != SlotState::Skipped;
                let may_recur = is_ts_filler(arrival.datagram().bytes);
                !(has_arrived && may_recur && arrival.at - slot.since >= latency)
            }
            _ => false,
        }
    }

    /// The first number that still waits for this content.
    pub(super) fn open_slot_for(&self, fingerprint: Fingerprint) -> Option<u64> {
        let mut undelivered = self.slots.range(self.next..u64::MAX);
        undelivered
            .find(|(_, slot)| slot.fingerprint == Some(fingerprint) && slot.is_open())
            .map(|(number, _)| number)
    }

    /// The number that was lately recovered with this content. Packets that are overtaken come soon or never.
    pub(super) fn lately_recovered(&self, fingerprint: Fingerprint, since: Time) -> Option<u64> {
        let mut recent = self.slots.range(0..u64::MAX).rev().take_while(|(_, slot)| slot.since >= since);
        recent
            .find(|(_, slot)| slot.fingerprint == Some(fingerprint) && slot.is_recovered())
            .map(|(number, _)| number)
    }

    /// The newest cached packet with this content.
    pub(super) fn twin(&self, fingerprint: Fingerprint) -> Option<(&Slot, &Symbol)> {
        let cached = self.slots.range(self.cache.first()..u64::MAX).rev();
        let mut alike = cached.filter(|(_, slot)| slot.fingerprint == Some(fingerprint));
        alike.find_map(|(number, slot)| Some((slot, self.cache.get(number)?)))
    }

    /// Fills a number with a copy of its twin, and returns whether there was one.
    pub(super) fn copy_twin(&mut self, number: u64, fingerprint: Fingerprint, context: &mut Context) -> bool {
        let Some((_, twin)) = self.twin(fingerprint) else { return false };
        let symbol = context.pool.copy(twin);
        self.insert_recovered(Recovered { number, symbol, fingerprint }, context);
        true
    }

    /// Fills every number that waits for content that is at hand.
    pub(super) fn fill_twins(&mut self, fingerprint: Fingerprint, context: &mut Context) {
        while let Some(number) = self.open_slot_for(fingerprint)
            && self.copy_twin(number, fingerprint, context)
        {}
    }
}
