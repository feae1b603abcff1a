//! Orders as RTCP, read by Wireshark.

use std::collections::BTreeSet;

use super::{Camera, LossyPath};
use crate::harness::*;
use crate::site::{Layout, Site};

/// The rate in a packet's REMB, if it has one.
pub fn remb_rate(packet: &[u8]) -> Option<u32> {
    let at = packet.windows(4).position(|word| word == b"REMB")? + 4;
    let word = u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
    Some((word & 0x3ffff) << (word >> 18 & 63))
}

/// These fields of each distinct packet, as tshark reads them.
fn dissect(packets: &[Vec<u8>], filter: &str, fields: &str) -> BTreeSet<String> {
    let folder = TempDir::new().unwrap();
    write_capture(folder.path(), "rtcp.pcap", packets, 5005);
    let fields: String = fields.split(' ').map(|field| format!(" -e {field}")).collect();
    let line = format!("tshark -r rtcp.pcap -d udp.port==5005,rtcp -Y {filter} -T fields{fields}");
    run_in(folder.path(), &line).lines().map(|line| line.replace('\t', " ")).collect()
}

#[test]
fn rates_and_key_frames_are_asked_of_the_source_and_of_a_named_port() {
    if !have(&["tshark", "text2pcap"]) {
        return;
    }
    let path = LossyPath::start();
    let (named, address) = socket("127.0.0.1");
    let flags = format!("{} --encoder rtcp --encoder rtcp={address}", LossyPath::FLAGS);
    let (mut protect, entrance) = relay("protect", "127.0.0.1", path.entrance, &flags);

    let mut heard = [Vec::new(), Vec::new()];
    Camera::new(socket("127.0.0.1").0, entrance).send_until("both hear both orders", |source| {
        for (packet, from) in receive_pending(source) {
            // Only that gets through a NAT, or to a connected socket.
            assert_eq!(from, entrance);
            heard[0].push(packet);
        }
        heard[1].extend(receive_pending(&named).into_iter().map(|(packet, _)| packet));
        heard.iter().all(|packets| {
            packets.iter().any(|packet| remb_rate(packet).is_some())
                && packets.iter().any(|packet| remb_rate(packet).is_none())
        })
    });
    let summary = parse(&protect.stop());
    assert_eq!((count(&summary, "bitrate_requests"), count(&summary, "encoder_failures")), (1, 0));
    assert!(count(&summary, "key_frame_requests") > 0);

    let packets = heard.concat();
    let common = "rtcp.pt rtcp.psfb.fmt rtcp.mediassrc rtcp.length_check _ws.expert";
    let remb = "rtcp.psfb.remb.fci.ssrc rtcp.psfb.remb.fci.br_exp rtcp.psfb.remb.fci.br_mantissa";
    let tmmbr = "rtcp.rtpfb.tmmbr.fci.ssrc rtcp.rtpfb.tmmbr.fci.exp rtcp.rtpfb.tmmbr.fci.mantissa";
    assert_eq!(
        dissect(&packets, "rtcp.pt==205", &format!("{common} {remb} {tmmbr}")),
        ["201,202,206,205 15 0x00000000,0x00000000 1  0x73737263 3 187500 0x73737263 4 93750".into()].into()
    );
    assert_eq!(
        dissect(&packets, "!(rtcp.pt==205)", &format!("{common} rtcp.psfb.fir.fci.ssrc")),
        ["201,202,206,206 1,4 0x73737263,0x00000000 1  0x73737263".into()].into()
    );
}

#[test]
fn an_interface_asks_each_camera_and_its_hook_follows_one() {
    let Some(site) = Site::build(Layout::Routed) else { return };
    let named = site.socket("cam", "10.0.2.2:5005");
    let flags = "--encoder rtcp --encoder rtcp=10.0.2.2:5005 --max-bitrate 2Mbit";
    let mut protect = site.agent("ap", &format!("protect --iface wlan0 {flags}"));
    let mut cameras = ["10.0.1.11:5004", "10.0.1.12:5004"]
        .map(|to| Camera::new(site.socket("cam", "10.0.2.2:0"), to.parse().unwrap()));

    let mut rates = [None; 3];
    wait_until("all have been asked", || {
        for camera in &mut cameras {
            camera.send_frame();
        }
        for (rate, socket) in rates.iter_mut().zip([&cameras[0].socket, &cameras[1].socket, &named]) {
            *rate = rate.or(receive_pending(socket).first().and_then(|(packet, _)| remb_rate(packet)));
        }
        rates.iter().all(Option::is_some)
    });
    assert_eq!(rates, [Some(2_000_000); 3]);

    let followed = protect.wait_for("--encoder follows this flow");
    let other = cameras.iter_mut().find(|camera| !followed.contains(&camera.to.to_string())).unwrap();
    let handover = format!("{}: --encoder follows this flow", other.to);
    other.send_until("the hook leaves the silent flow", |_| protect.has_said(&handover));
}
