//! Brings the radio's readings to a flow. One thread asks the kernel for all flows, so a slow driver delays no packet.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use airmend_core::{RadioSample, Time};
use airmend_linux::radio::{CounterFault, Gauge, Reading};

/// The counters are read twice within the default latency budget.
const INTERVAL: Duration = Duration::from_millis(50);

/// A flow renews its subscription this often while it has media. Without any, the thread sleeps.
const RENEWAL: Duration = Duration::from_millis(500);

/// The readings that may wait for a flow. Later ones are dropped.
const MAX_WAITING: usize = 8;

#[derive(Clone)]
struct Subscription {
    id: usize,
    interface: Option<u32>,
    destination: IpAddr,
    readings: mpsc::SyncSender<Reading>,
}

struct Lease {
    subscription: Subscription,
    renewed: Instant,
    /// The latest reading that it was given.
    latest: Option<Reading>,
}

static RENEWALS: LazyLock<mpsc::Sender<Subscription>> = LazyLock::new(|| {
    let (sender, renewals) = mpsc::channel();
    // Without the thread there are no readings, and reports serve instead.
    _ = thread::Builder::new().name("radio".into()).spawn(move || serve(&renewals));
    sender
});

fn serve(renewals: &mpsc::Receiver<Subscription>) {
    let mut leases = BTreeMap::new();
    let mut gauges = BTreeMap::<_, Option<Gauge>>::new();
    loop {
        let first = if leases.is_empty() { renewals.recv().ok() } else { None };
        for subscription in first.into_iter().chain(renewals.try_iter()) {
            leases.insert(subscription.id, Lease { subscription, renewed: Instant::now(), latest: None });
        }
        leases.retain(|_, lease| lease.renewed.elapsed() < 2 * RENEWAL);
        let mut by_interface = BTreeMap::<_, Vec<_>>::new();
        for lease in leases.values_mut() {
            by_interface.entry(lease.subscription.interface).or_default().push(lease);
        }
        gauges.retain(|interface, _| by_interface.contains_key(interface));
        for (interface, leases) in by_interface {
            if let Some(gauge) = gauges.entry(interface).or_insert_with(|| Gauge::open(interface).ok()) {
                publish(gauge, leases);
            }
        }
        thread::sleep(INTERVAL);
    }
}

fn publish(gauge: &mut Gauge, leases: Vec<&mut Lease>) {
    let mut destinations: Vec<_> = leases.iter().map(|lease| lease.subscription.destination).collect();
    destinations.sort_unstable();
    destinations.dedup();
    let readings: BTreeMap<_, _> = destinations.iter().zip(gauge.read(&destinations)).collect();
    for Lease { subscription, latest, .. } in leases {
        let reading = readings[&subscription.destination];
        // A wire whose queue stays empty has nothing to tell.
        let is_idle = sample(&reading).is_none() && reading.qdisc_queue.unwrap_or(0) == 0;
        if latest.replace(reading) != Some(reading) || !is_idle {
            _ = subscription.readings.try_send(reading);
        }
    }
}

pub(crate) struct RadioFeed {
    subscription: Subscription,
    readings: mpsc::Receiver<Reading>,
    renew_at: Time,
}

impl RadioFeed {
    /// A feed for packets to this address, which leave by that interface or by their route. Loopback has none.
    pub fn open(interface: Option<u32>, destination: IpAddr) -> Option<Self> {
        static NEXT_ID: AtomicUsize = AtomicUsize::new(0);
        if destination.is_loopback() {
            return None;
        }
        let (sender, readings) = mpsc::sync_channel(MAX_WAITING);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let subscription = Subscription { id, interface, destination, readings: sender };
        Some(Self { subscription, readings, renew_at: Time::ZERO })
    }

    pub fn set_interface(&mut self, interface: u32) {
        self.subscription.interface = Some(interface);
    }

    /// The next reading that has come. Calling this is what keeps them coming.
    pub fn next(&mut self, now: Time) -> Option<Reading> {
        if now >= self.renew_at {
            self.renew_at = now + RENEWAL;
            _ = RENEWALS.send(self.subscription.clone());
        }
        self.readings.try_recv().ok()
    }
}

/// What a reading says of the radio itself, if anything.
pub(crate) fn sample(reading: &Reading) -> Option<RadioSample> {
    if reading.progress.is_none() && reading.radio_queue.is_none() {
        return None;
    }
    let progress = reading.progress.unwrap_or_default();
    Some(RadioSample::new(
        progress.packets,
        progress.retries,
        progress.failed,
        reading.radio_queue.map(f64::from),
    ))
}

/// True once, for the whole process, for each way in which a driver's counters fail.
pub(crate) fn is_first_report(fault: CounterFault) -> bool {
    static REPORTED: AtomicU8 = AtomicU8::new(0);
    let bit = 1 << fault as u8;
    REPORTED.fetch_or(bit, Ordering::Relaxed) & bit == 0
}
