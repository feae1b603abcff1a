//! `--encoder`: each way to a camera, and a real encoder in a dip.

mod dips;
mod hooks;
mod rtcp;

use std::net::{SocketAddr, UdpSocket};

use crate::harness::*;

/// Sends H.264 frames of one packet each, with no key frame after the first.
struct Camera {
    socket: UdpSocket,
    to: SocketAddr,
    frames: u16,
}

impl Camera {
    fn new(socket: UdpSocket, to: SocketAddr) -> Self {
        Self { socket, to, frames: 0 }
    }

    fn send_frame(&mut self) {
        let slice = if self.frames == 0 { H264_KEY_SLICE } else { H264_REFERENCE_SLICE };
        self.socket.send_to(&h264_frame(self.frames, slice), self.to).unwrap();
        self.frames += 1;
    }

    #[track_caller]
    fn send_until(&mut self, what: &str, mut is_so: impl FnMut(&UdpSocket) -> bool) {
        wait_until(what, || {
            self.send_frame();
            is_so(&self.socket)
        });
    }
}

/// A `repair` behind a link whose round trip is too long for any retransmission, so that references are lost for good.
struct LossyPath {
    entrance: SocketAddr,
    _processes: [Process; 2],
    _player: UdpSocket,
}

impl LossyPath {
    /// The flags for `protect`. With these bounds it asks for one rate only, and at once.
    const FLAGS: &str = "--latency 20ms --policy none --min-bitrate 1.5Mbit --max-bitrate 1.5Mbit";

    fn start() -> Self {
        let (player, screen) = socket("127.0.0.1");
        let (repair, exit) = relay("repair", "127.0.0.1", screen, "--latency 20ms");
        let (link, entrance) = relay("link", "127.0.0.1", exit, "--loss 20% --delay 30ms");
        Self { entrance, _processes: [repair, link], _player: player }
    }
}
