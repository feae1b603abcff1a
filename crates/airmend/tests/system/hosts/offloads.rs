//! A sender that hands the kernel several datagrams at once, with UDP GSO.

use super::*;
use crate::site::Layout::Routed;

const UDP: i32 = 17;
const UDP_SEGMENT: i32 = 103;

/// Linux before 6.2 shows a tap no such packet. `lab/hosts.sh` runs this on one.
#[test]
fn a_sender_with_udp_gso_is_protected_and_its_device_is_left_as_it_was() {
    let Some(site) = Site::build(Routed).filter(|_| have(&["ethtool"])) else { return };
    let features = site.run("ap", "ethtool -k wlan0");
    let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
    // The air then carries single datagrams, as a radio does.
    site.run("air", "ethtool -K sta1 tx-udp-segmentation off");
    let chain =
        "type filter hook ingress device wlan1 priority 0\nudp dport 5004 numgen inc mod 10 == 0 drop";
    load_rules(&site, "sta1", &format!("table netdev air {{\nchain lose {{\n{chain}\n}}\n}}\n"));

    let (camera, player) = (site.socket("ap", "0.0.0.0:0"), site.socket("sta1", "0.0.0.0:5004"));
    airmend_net::sys::sockopt::set(&camera, UDP, UDP_SEGMENT, 500i32).unwrap();
    let (mut next, mut run) = (0, 0..0);
    wait_until("the stream is whole", || {
        let burst: Vec<u8> = (next..next + 4).flat_map(|sequence| rtp(sequence, 488)).collect();
        camera.send_to(&burst, STATION[0]).unwrap();
        next += 4;
        for number in receive_pending(&player).iter().map(|(bytes, _)| sequence_of(bytes)) {
            run = if number == run.end { run.start } else { number }..number + 1;
        }
        run.len() >= JUDGED.into()
    });
    agents[0].stop();
    assert_eq!(site.run("ap", "ethtool -k wlan0"), features);
}
