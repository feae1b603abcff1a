//! Which streams come first, where there is not room for all.

use alloc::vec::Vec;

use airmend_media::Content;

use crate::wire::StreamId;

/// A stream's claim to repair, and to a link that must shed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Priority {
    /// It goes without first, and yields to any queue.
    Low,
    /// The default, but for sound.
    #[default]
    Normal,
    /// It goes without last. Sound has this by default.
    High,
}

impl Priority {
    /// Every priority, from the lowest.
    pub const ALL: &[Self] = &[Self::Low, Self::Normal, Self::High];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Low => "low",
            Self::Normal => "normal",
            Self::High => "high",
        }
    }
}

/// The priorities that the user has given within one flow.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Priorities {
    /// For every stream that is not named below, sound included.
    pub flow: Option<Priority>,
    /// SSRCs and their priorities. The first entry for an SSRC holds.
    pub streams: Vec<(u32, Priority)>,
    /// Channels and their priorities, for the streams in them that are not named above.
    pub channels: Vec<(usize, Priority)>,
}

impl Priorities {
    pub(crate) fn of(&self, stream: StreamId, content: Content) -> Priority {
        let by_ssrc = self.streams.iter().find(|(ssrc, _)| Some(*ssrc) == stream.ssrc).map(|named| named.1);
        let by_channel =
            self.channels.iter().find(|(channel, _)| *channel == stream.channel.into()).map(|named| named.1);
        by_ssrc.or(by_channel).or(self.flow).unwrap_or(if content == Content::Audio {
            Priority::High
        } else {
            Priority::Normal
        })
    }
}
