//! What an encoder is asked, and what carries that to it.

use std::io;
use std::time::Duration;

use crate::config::EncoderCallback;
pub(crate) use crate::config::EncoderOrder as Order;

/// The longest that one order may take. It lets TCP repeat a lost SYN, which it does after a second (RFC 6298).
pub(super) const ORDER_TIMEOUT: Duration = Duration::from_secs(2);

/// The standing rate is repeated over RTCP this often, as UDP can lose it and an encoder may let it expire.
pub(super) const REPEAT_INTERVAL: Duration = Duration::from_secs(1);

/// One way to an encoder. It has a thread to itself, so it may block.
pub(super) trait Transport: Send + 'static {
    /// Whether it can carry this kind of order.
    fn takes(&self, _order: Order) -> bool {
        true
    }

    /// Whether an order can be lost without an error, so that the bit rate must be repeated.
    fn is_lossy(&self) -> bool {
        false
    }

    /// If something must run between orders, starts it or says that it has stopped.
    fn keep_running(&mut self) -> Option<io::Result<()>> {
        None
    }

    /// Gives the order for the stream with this SSRC, within [`ORDER_TIMEOUT`].
    fn send(&mut self, order: Order, ssrc: Option<u32>) -> io::Result<()>;
}

impl Transport for EncoderCallback {
    fn send(&mut self, order: Order, _: Option<u32>) -> io::Result<()> {
        (self.0)(order);
        Ok(())
    }
}
