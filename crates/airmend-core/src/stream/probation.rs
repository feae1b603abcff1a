//! Tells RTP streams from datagrams that only look like RTP. Both agents apply the same test.

use airmend_media::Rtp;

use crate::fec::Fingerprint;
use crate::wire::{MAX_COPIES, MAX_RTP_STREAMS};

/// The SSRCs on probation at once: four for each stream that a flow can have.
const MAX_CANDIDATES: usize = 4 * MAX_RTP_STREAMS;

/// The one packet seen so far from an SSRC.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    ssrc: u32,
    pub sequence: u16,
    pub fingerprint: Fingerprint,
    copies: usize,
}

impl Candidate {
    pub fn new(rtp: &Rtp<'_>, fingerprint: Fingerprint) -> Self {
        Self { ssrc: rtp.ssrc(), sequence: rtp.sequence(), fingerprint, copies: 0 }
    }
}

pub(crate) enum Standing {
    Unproven,
    /// The candidate again. More copies than an answer holds are a stream's own filler.
    Copy,
    /// A second packet bears out this first one (RFC 3550, appendix A.1).
    Proven(Candidate),
}

#[derive(Debug, Default)]
pub(crate) struct Probation {
    candidates: [Option<Candidate>; MAX_CANDIDATES],
    oldest: usize,
}

impl Probation {
    pub fn judge(&mut self, rtp: &Rtp<'_>, fingerprint: Fingerprint) -> Standing {
        let newcomer = Candidate::new(rtp, fingerprint);
        for place in &mut self.candidates {
            let Some(candidate) = place.as_mut().filter(|old| old.ssrc == newcomer.ssrc) else { continue };
            if candidate.fingerprint == fingerprint {
                candidate.copies = candidate.copies.saturating_add(1);
                return if candidate.copies <= MAX_COPIES { Standing::Copy } else { Standing::Unproven };
            }
            let first = core::mem::replace(candidate, newcomer);
            let proven = Rtp::are_close(first.sequence, newcomer.sequence);
            return if proven { Standing::Proven(first) } else { Standing::Unproven };
        }
        self.candidates[self.oldest] = Some(newcomer);
        self.oldest = (self.oldest + 1) % self.candidates.len();
        Standing::Unproven
    }
}
