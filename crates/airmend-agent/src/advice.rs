//! What to tell an operator whose host or link lacks something.

use std::time::Duration;

/// The longest `--max-wait`.
pub const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// The cure for frames that other traffic makes late.
pub const MARK_AS_VIDEO: &str = "add --dscp af41, so that Wi-Fi sends the video first";

/// For socket buffers that are smaller than a key frame.
pub const SMALL_BUFFERS: &str = "run: sysctl -w net.core.rmem_max=4194304 net.core.wmem_max=4194304";

/// For a process that may not work on an interface.
pub const CAPABILITIES: &str =
    "run as root, or give the service AmbientCapabilities=CAP_NET_RAW CAP_NET_ADMIN";

/// The `--max-wait`, in whole seconds, that outlasts an outage and leaves at least half a second for its repair.
pub fn wait_for(outage: Duration) -> Duration {
    Duration::from_secs((outage + Duration::from_millis(1500)).as_secs())
}

/// The warning for a receive buffer of this size, if it is less than was asked for.
pub(crate) fn small_buffer(granted: usize) -> Option<String> {
    (granted < airmend_net::UdpPort::WANTED_BUFFER).then(|| {
        let kilobytes = granted / 1024;
        format!("the kernel grants a socket buffer of only {kilobytes} kB, which a key frame may overrun; {SMALL_BUFFERS}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_buffer_is_named_with_its_cure() {
        assert!(
            small_buffer(212_992)
                .unwrap()
                .contains("only 208 kB, which a key frame may overrun; run: sysctl")
        );
        assert_eq!(small_buffer(airmend_net::UdpPort::WANTED_BUFFER), None);
    }
}
