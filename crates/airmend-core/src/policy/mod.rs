//! Policies see signals and choose windows and counts. They never see a socket or a symbol.

mod acfec;
mod afec;
mod auto;
mod blocks;
mod cer;
mod cl;
mod ered;
mod feng;
mod harun;
mod nafaa;
mod none;
mod reason;
mod red;
mod scheme;
mod sfec;
mod shih;

use alloc::vec::Vec;
use core::fmt::Debug;
use core::ops::Range;

use airmend_gf::{MAX_WINDOW, ROWS};

pub use reason::Reason;
pub use scheme::Scheme;
pub(crate) use shih::{Means, Ration, Rationer};

use crate::model::VideoShape;
use crate::ring::Ring;
use crate::sender::Sent;
use crate::window::{MAX_STRIDE, Window};
use crate::{Signals, Time};

/// Below this loss the link counts as clean.
const CLEAN: f64 = 0.0005;

/// All that a policy may look at.
pub(crate) struct Scene<'a> {
    pub now: Time,
    pub signals: &'a Signals,
    /// The share of the overhead cap's bucket that is unspent.
    pub reserve: f64,
    /// The stream's recent sources.
    pub sent: &'a Ring<Sent>,
    pub video: &'a VideoShape,
}

/// A receiver's request.
pub(crate) struct Ask<'a> {
    /// The counter of the latest packet of ours that it had.
    pub seen: u32,
    /// It knows, of every number before this, whether it arrived.
    pub accounted: u64,
    /// One number for each symbol that it lacks, in order.
    pub wanted: &'a [u64],
}

/// What a policy can have its stream do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// Counts one decision, whether or not repair follows, for the mean repair per block.
    CountBlock,
    Repair {
        window: Window,
        count: usize,
    },
    Resend(u64),
    /// For datagrams without numbers, the announcement from `names_from` on goes with it.
    Probe {
        wants_answer: bool,
        names_from: Option<u64>,
    },
    /// Tells the receiver not to wait for these.
    Abandon(Range<u64>),
    /// Tells the receiver which of these never reached the sender.
    Disown(Range<u64>),
    Echo {
        numbers: Range<u64>,
        symbols: u8,
    },
}

/// Decides on the repair of one stream.
pub(crate) trait Policy: Debug + Send {
    /// A source has gone by. Numbers rise, and may skip.
    fn on_source(&mut self, scene: &Scene<'_>, number: u64, orders: &mut Vec<Order>);

    fn on_request(&mut self, _scene: &Scene<'_>, _ask: &Ask<'_>, _orders: &mut Vec<Order>) {}

    /// The deadline has passed. It must move on, or be cleared.
    fn on_timeout(&mut self, _scene: &Scene<'_>, _orders: &mut Vec<Order>) {}

    fn deadline(&self) -> Option<Time> {
        None
    }
}

/// Orders `count` symbols over one block of any size. Past one window's worth it is woven from several.
fn spread(numbers: Range<u64>, count: usize, orders: &mut Vec<Order>) {
    let first = numbers.start.max(numbers.end.saturating_sub((MAX_WINDOW * MAX_STRIDE) as u64));
    let stride = ((numbers.end - first) as usize).div_ceil(MAX_WINDOW);
    orders.push(Order::CountBlock);
    for offset in 0..stride.min(count) {
        let window = Window::woven(first + offset as u64, numbers.end, stride);
        orders.push(Order::Repair { window, count: (count - offset).div_ceil(stride).min(ROWS) });
    }
}
