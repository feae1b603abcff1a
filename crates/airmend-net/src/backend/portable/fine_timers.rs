//! Windows ends a wait on a tick of 15.6 ms, which is longer than a round trip on Wi-Fi, unless asked for finer ones.

use windows_sys::Win32::Media::{timeBeginPeriod, timeEndPeriod};
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, PROCESS_POWER_THROTTLING_CURRENT_VERSION,
    PROCESS_POWER_THROTTLING_IGNORE_TIMER_RESOLUTION, PROCESS_POWER_THROTTLING_STATE, ProcessPowerThrottling,
    SetProcessInformation,
};

const PERIOD_MILLIS: u32 = 1;

/// This process's timers tick each millisecond for as long as it lives.
#[derive(Debug)]
pub(super) struct FineTimers(());

impl FineTimers {
    pub fn request() -> Self {
        // Windows 11 ignores the request while the window is hidden, unless that is switched off. Older ones refuse this.
        let never_ignore = PROCESS_POWER_THROTTLING_STATE {
            Version: PROCESS_POWER_THROTTLING_CURRENT_VERSION,
            ControlMask: PROCESS_POWER_THROTTLING_IGNORE_TIMER_RESOLUTION,
            StateMask: 0,
        };
        let (state, size) = ((&raw const never_ignore).cast(), size_of_val(&never_ignore) as u32);
        // SAFETY: `state` points to `size` bytes of the type that this class takes, and the call only reads them.
        unsafe { SetProcessInformation(GetCurrentProcess(), ProcessPowerThrottling, state, size) };
        // SAFETY: it takes no pointer.
        unsafe { timeBeginPeriod(PERIOD_MILLIS) };
        Self(())
    }
}

impl Drop for FineTimers {
    fn drop(&mut self) {
        // SAFETY: it takes no pointer.
        unsafe { timeEndPeriod(PERIOD_MILLIS) };
    }
}
