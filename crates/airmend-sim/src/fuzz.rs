//! The readers of what ffmpeg and ffprobe print, and what must hold for each. Only `fuzz/` builds it.

use std::time::Duration;

use airmend_media::FrameType;

use crate::input::{Census, ffmpeg};
use crate::playback::Quality;

/// Any output or log of either program.
pub fn ffmpeg(mut output: &[u8]) {
    let text = String::from_utf8_lossy(output);
    assert!(!ffmpeg::cause_in(&text).contains('\n'));

    let interval = ffmpeg::read_stream(&text).map_or(Duration::from_secs(1), |(_, interval)| interval);
    assert!((Duration::from_millis(1)..=Duration::from_secs(10)).contains(&interval));
    if let Ok(trace) = ffmpeg::read_frames(&mut output, interval) {
        assert!(trace.frames.iter().all(|frame| !frame.starts_refresh || frame.kind != FrameType::I));
        let census = Census::of(&trace, 16);
        assert_eq!(census.frames(), trace.frames.len() as u64);
        std::hint::black_box((census.bytes(), census.shape(), trace.duration()));
    }

    if let Ok(Quality { psnr, ssim }) = Quality::read(&text, &text) {
        assert!((0.0..=50.0).contains(&psnr) && (-1.0..=1.0).contains(&ssim));
    }
}
