//! Orders as RTCP feedback.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use airmend_core::OrderWriter;

use super::order::{ORDER_TIMEOUT, Order, Transport};
use crate::service::fresh_seed;

/// Our part in the camera's RTP session.
pub(super) struct FeedbackWriter(OrderWriter);

impl FeedbackWriter {
    pub fn new() -> Self {
        Self(OrderWriter::new(fresh_seed() as u32))
    }

    pub fn write(&mut self, order: Order, media_ssrc: Option<u32>) -> &[u8] {
        match order {
            Order::Bitrate(rate) => self.0.bitrate(rate, media_ssrc),
            Order::KeyFrame => self.0.key_frame(media_ssrc),
        }
    }
}

/// RTCP to an address that the user has named.
pub(super) struct RtcpTransport {
    to: SocketAddr,
    writer: FeedbackWriter,
    /// It is connected, to hear of refusals. That needs a route, so it waits for the first order.
    socket: Option<UdpSocket>,
}

impl RtcpTransport {
    pub fn new(to: SocketAddr) -> Self {
        Self { to, writer: FeedbackWriter::new(), socket: None }
    }

    fn connect(&self) -> io::Result<UdpSocket> {
        let any: IpAddr =
            if self.to.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        socket.set_write_timeout(Some(ORDER_TIMEOUT))?;
        socket.connect(self.to)?;
        Ok(socket)
    }
}

impl Transport for RtcpTransport {
    fn is_lossy(&self) -> bool {
        true
    }

    fn send(&mut self, order: Order, ssrc: Option<u32>) -> io::Result<()> {
        // After an error it connects again, as this host's address may have changed.
        let socket = self.socket.take().map_or_else(|| self.connect(), Ok)?;
        socket.send(self.writer.write(order, ssrc))?;
        self.socket = Some(socket);
        Ok(())
    }
}
