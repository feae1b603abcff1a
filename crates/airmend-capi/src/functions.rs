//! The exported functions. They check C's pointers, and leave the rest to safe code.

use std::ffi::{c_char, c_int};
use std::slice;
use std::time::Duration;

use airmend_core::Time;

use crate::endpoint::{AirmendEndpoint, Engine, Outcome};
use crate::types::{AirmendAddress, AirmendEvent, AirmendOption, AirmendStatus, AirmendTransmit};

/// Makes an endpoint in the `AirmendRole` `role`, and stores it in `endpoint`. Free it with `airmend_free`.
///
/// `key` is the 32 bytes that a key file has in hexadecimal, or null for none.
///
/// # Safety
/// `options` must point to `option_count` options, unless that is zero. Here and below, every other pointer must be null
/// or valid for its type.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn airmend_new(
    role: u32,
    options: *const AirmendOption,
    option_count: usize,
    key: *const u8,
    endpoint: *mut *mut AirmendEndpoint,
) -> AirmendStatus {
    // SAFETY: the caller vouches for both pointers.
    let (options, key) = unsafe { (array(options, option_count), key.cast::<[u8; 32]>().as_ref()) };
    let (Ok(options), false) = (options, endpoint.is_null()) else { return AirmendStatus::BadArgument };
    match AirmendEndpoint::new(role, options, key.map(|&key| key.into())) {
        Ok(made) => {
            // SAFETY: it is not null, and the caller vouches for the rest.
            unsafe { endpoint.write(Box::into_raw(Box::new(made))) };
            AirmendStatus::Ok
        }
        Err(status) => status,
    }
}

/// Frees an endpoint.
///
/// # Safety
/// It must be null, or come from `airmend_new` and not be used again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn airmend_free(endpoint: *mut AirmendEndpoint) {
    if !endpoint.is_null() {
        // SAFETY: `airmend_new` made it from a box, and the caller gives it up.
        drop(unsafe { Box::from_raw(endpoint) });
    }
}

/// Hands in a datagram from your side: media at a sender, or the player's reply at a receiver. If the answer is
/// `AIRMEND_STATUS_FORWARD`, send it over the link.
///
/// `now_us` is a clock in microseconds that never steps back, such as `CLOCK_MONOTONIC`.
///
/// # Safety
/// `bytes` must point to `length` bytes, unless that is zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn airmend_handle_application(
    endpoint: *mut AirmendEndpoint,
    now_us: u64,
    bytes: *const u8,
    length: usize,
) -> AirmendStatus {
    // SAFETY: the caller vouches for both pointers.
    unsafe { call(endpoint, |engine| Ok(engine.handle_application(time(now_us)?, datagram(bytes, length)?))) }
}

/// Hands in a datagram from the link. If the answer is `AIRMEND_STATUS_FORWARD`, give it to the player at a receiver, or
/// to the camera at a sender.
///
/// # Safety
/// `bytes` must point to `length` bytes, unless that is zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn airmend_handle_link(
    endpoint: *mut AirmendEndpoint,
    now_us: u64,
    from: *const AirmendAddress,
    bytes: *const u8,
    length: usize,
) -> AirmendStatus {
    // SAFETY: the caller vouches for all three pointers.
    unsafe {
        call(endpoint, |engine| {
            let from = *from.as_ref().ok_or(AirmendStatus::BadArgument)?;
            Ok(engine.handle_link(time(now_us)?, from.into(), datagram(bytes, length)?))
        })
    }
}

/// Gets the next datagram to send. Call it until it has nothing, after each batch of inputs and at each timeout.
///
/// # Safety
/// As for `airmend_new`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn airmend_poll_transmit(
    endpoint: *mut AirmendEndpoint,
    now_us: u64,
    transmit: *mut AirmendTransmit,
) -> AirmendStatus {
    // SAFETY: the caller vouches for both pointers.
    unsafe { poll(endpoint, transmit, |engine| Ok(engine.poll_transmit(time(now_us)?))) }
}

/// Gets the next event. Only the latest of each kind is kept, so a program need not ask.
///
/// # Safety
/// As for `airmend_new`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn airmend_poll_event(
    endpoint: *mut AirmendEndpoint,
    event: *mut AirmendEvent,
) -> AirmendStatus {
    // SAFETY: the caller vouches for both pointers.
    unsafe { poll(endpoint, event, |engine| Ok(engine.poll_event())) }
}

/// Gets the time at which `airmend_poll_transmit` is next needed, which may have passed. An idle endpoint has none.
///
/// # Safety
/// As for `airmend_new`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn airmend_poll_timeout(
    endpoint: *mut AirmendEndpoint,
    at_us: *mut u64,
) -> AirmendStatus {
    let micros = |at: Time| (at - Time::ZERO).as_micros() as u64;
    // SAFETY: the caller vouches for both pointers.
    unsafe { poll(endpoint, at_us, |engine| Ok(engine.poll_timeout().map(micros))) }
}

/// Says in words what an `AirmendStatus` means. The text lasts for ever.
#[unsafe(no_mangle)]
pub extern "C" fn airmend_status_text(status: c_int) -> *const c_char {
    let texts = [
        (AirmendStatus::Ok, c"done"),
        (AirmendStatus::Nothing, c"there is nothing to return"),
        (AirmendStatus::Forward, c"pass the datagram on"),
        (AirmendStatus::BadArgument, c"a pointer is null, a datagram is too long, or a time is too late"),
        (AirmendStatus::BadOption, c"an option is unknown, out of its range, or not for this role"),
        (AirmendStatus::NoRandomness, c"the system has no random numbers to give"),
        (AirmendStatus::Broken, c"airmend has a bug; free this endpoint"),
    ];
    texts
        .into_iter()
        .find(|&(known, _)| known as c_int == status)
        .map_or(c"unknown", |(_, text)| text)
        .as_ptr()
}

/// `endpoint` must be null, or come from `airmend_new` and be in no other use.
unsafe fn call(endpoint: *mut AirmendEndpoint, action: impl FnOnce(&mut Engine) -> Outcome) -> AirmendStatus {
    // SAFETY: the caller vouches for it.
    unsafe { endpoint.as_mut() }.map_or(AirmendStatus::BadArgument, |endpoint| endpoint.guard(action))
}

/// As for [`call`]. `result` must be null or writable, and need not be initialised.
unsafe fn poll<T>(
    endpoint: *mut AirmendEndpoint,
    result: *mut T,
    next: impl FnOnce(&mut Engine) -> Result<Option<T>, AirmendStatus>,
) -> AirmendStatus {
    if result.is_null() {
        return AirmendStatus::BadArgument;
    }
    // SAFETY: the caller vouches for both pointers.
    unsafe {
        call(endpoint, |engine| {
            let Some(value) = next(engine)? else { return Ok(AirmendStatus::Nothing) };
            result.write(value);
            Ok(AirmendStatus::Ok)
        })
    }
}

/// `start` must be null, or point to `count` values that outlive the slice.
unsafe fn array<'a, T>(start: *const T, count: usize) -> Result<&'a [T], AirmendStatus> {
    match count {
        0 => Ok(&[]),
        _ if start.is_null() => Err(AirmendStatus::BadArgument),
        // SAFETY: the caller vouches for it.
        _ => Ok(unsafe { slice::from_raw_parts(start, count) }),
    }
}

/// As for [`array()`].
unsafe fn datagram<'a>(bytes: *const u8, length: usize) -> Result<&'a [u8], AirmendStatus> {
    if length > usize::from(u16::MAX) {
        return Err(AirmendStatus::BadArgument);
    }
    // SAFETY: the caller vouches for it.
    unsafe { array(bytes, length) }
}

/// The core counts nanoseconds in 64 bits. This limit of 285 years leaves room for any timer to be added.
const LATEST_MICROS: u64 = 1 << 53;

fn time(micros: u64) -> Result<Time, AirmendStatus> {
    if micros > LATEST_MICROS {
        Err(AirmendStatus::BadArgument)
    } else {
        Ok(Time::ZERO + Duration::from_micros(micros))
    }
}

#[cfg(test)]
mod tests {
    use std::ptr::{null, null_mut};

    use super::*;

    #[test]
    fn a_bad_argument_is_refused_and_costs_the_endpoint_nothing() {
        let mut sender = null_mut();
        let media = vec![0; 70_000];
        // SAFETY: each pointer is null or valid.
        unsafe {
            assert_eq!(airmend_new(1, null(), 0, null(), &mut sender), AirmendStatus::Ok);
            for status in [
                airmend_new(1, null(), 1, null(), &mut null_mut()),
                airmend_new(1, null(), 0, null(), null_mut()),
                airmend_handle_application(null_mut(), 0, media.as_ptr(), 1),
                airmend_handle_application(sender, 0, null(), 1),
                airmend_handle_application(sender, 0, media.as_ptr(), media.len()),
                airmend_handle_application(sender, LATEST_MICROS + 1, media.as_ptr(), 1),
                airmend_handle_application(sender, u64::MAX, media.as_ptr(), 1),
                airmend_handle_link(sender, 0, null(), media.as_ptr(), 1),
                airmend_poll_transmit(sender, 0, null_mut()),
            ] {
                assert_eq!(status, AirmendStatus::BadArgument);
            }
            assert_eq!(
                airmend_handle_application(sender, LATEST_MICROS, media.as_ptr(), 100),
                AirmendStatus::Forward
            );
            airmend_free(sender);
            airmend_free(null_mut());
        }
    }
}
