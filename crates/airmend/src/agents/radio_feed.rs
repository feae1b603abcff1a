//! Brings the radio's readings to a flow. One thread asks the kernel for all flows, so a slow driver delays no packet.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use airmend_core::Time;
use airmend_linux::radio::{Gauge, Reading};

const INTERVAL: Duration = Duration::from_millis(50);

/// A flow renews its interest this often while it has sources. Without any, the thread sleeps.
const RENEWAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
struct Interest {
    id: u64,
    interface: Option<u32>,
    destination: IpAddr,
    readings: mpsc::SyncSender<Reading>,
}

static GAUGES: LazyLock<mpsc::Sender<Interest>> = LazyLock::new(|| {
    let (sender, interests) = mpsc::channel();
    // Without the thread there are no readings, and reports serve instead.
    _ = std::thread::Builder::new().name("radio".into()).spawn(move || read_gauges(&interests));
    sender
});

fn read_gauges(renewals: &mpsc::Receiver<Interest>) {
    let (mut interests, mut gauges) = (HashMap::new(), HashMap::<_, Option<Gauge>>::new());
    loop {
        let first = if interests.is_empty() { renewals.recv().ok() } else { None };
        interests.extend(
            first
                .into_iter()
                .chain(renewals.try_iter())
                .map(|interest| (interest.id, (interest, Instant::now()))),
        );
        interests.retain(|_, (_, renewed)| renewed.elapsed() < 2 * RENEWAL);
        let mut wanted = HashMap::<_, Vec<_>>::new();
        interests
            .values()
            .for_each(|(interest, _)| wanted.entry(interest.interface).or_default().push(interest));
        gauges.retain(|interface, _| wanted.contains_key(interface));
        for (interface, flows) in wanted {
            let Some(gauge) = gauges.entry(interface).or_insert_with(|| Gauge::open(interface).ok()) else {
                continue;
            };
            let mut destinations: Vec<_> = flows.iter().map(|flow| flow.destination).collect();
            destinations.sort_unstable();
            destinations.dedup();
            let readings: HashMap<_, _> = destinations.iter().zip(gauge.read(&destinations)).collect();
            flows.iter().for_each(|flow| _ = flow.readings.try_send(readings[&flow.destination]));
        }
        std::thread::sleep(INTERVAL);
    }
}

pub struct RadioFeed {
    interest: Interest,
    readings: mpsc::Receiver<Reading>,
    renew_at: Time,
}

impl RadioFeed {
    /// A feed for packets to this address, which leave by that interface or by their route. Loopback has none.
    pub fn open(interface: Option<u32>, destination: IpAddr) -> Option<Self> {
        static FEEDS: AtomicU64 = AtomicU64::new(0);
        let (sender, readings) = mpsc::sync_channel(8);
        let interest =
            Interest { id: FEEDS.fetch_add(1, Ordering::Relaxed), interface, destination, readings: sender };
        (!destination.is_loopback()).then_some(Self { interest, readings, renew_at: Time::ZERO })
    }

    /// The next reading that has come. Calling this is what keeps them coming.
    pub fn next(&mut self, now: Time) -> Option<Reading> {
        if now >= self.renew_at {
            self.renew_at = now + RENEWAL;
            _ = GAUGES.send(self.interest.clone());
        }
        self.readings.try_recv().ok()
    }
}
