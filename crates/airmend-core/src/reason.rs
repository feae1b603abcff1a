//! Why a sender does what it does, in plain words.

use core::fmt;

/// What chiefly decides a sender's repair at the moment. It displays as a phrase for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// No receiver is heard.
    NoReceiver,
    /// The policy is `none`.
    Off,
    /// The policy's code is fixed.
    Fixed,
    /// A queue is standing.
    Congestion,
    /// Nothing is being lost.
    Clean,
    /// Repair follows the measured loss.
    MeasuredLoss,
    /// Repair follows the loss that the user gave.
    AssumedLoss,
    /// Receivers send NACKs for what they lack.
    OnRequest,
    /// The round trip is too long for that.
    LongRoundTrip,
    /// Receivers have stopped answering.
    NoReturnPath,
    /// Repair serves a group.
    Group,
    /// Standard parity goes out, and nothing shows how much is needed.
    UnknownLoss,
    /// Standard parity has no RTP stream to cover.
    NoRtp,
    /// The access point sends multicast too slowly for the stream and its repair to arrive in time.
    SlowMulticast,
    /// No RTCP is heard, where that is what repair goes by.
    NoRtcp,
    /// A player that runs no agent gets copies of what it asks for.
    PlayerRequests,
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NoReceiver => "no repair agent is heard, so nothing is added",
            Self::UnknownLoss => "neither the radio nor the player tells the loss, so parity is sized to 5%",
            Self::NoRtp => "no RTP has been seen, and standard parity covers nothing else",
            Self::NoRtcp => "no RTCP about the stream is heard, so nothing is sent again",
            Self::PlayerRequests => "what the player asks for in RTCP is sent again",
            Self::Off => "the policy sends no repair",
            Self::Fixed => "the policy sends the same repair whatever the loss",
            Self::Congestion => "a queue is standing, so repair is cut back: more would only add to it",
            Self::Clean => "the link is clean, so next to nothing is added",
            Self::MeasuredLoss => "repair goes out in advance, sized to the measured loss",
            Self::OnRequest => "a round trip fits the budget, so only what is lost is sent again",
            Self::LongRoundTrip => "the round trip is too long to ask in time, so repair goes out in advance",
            Self::NoReturnPath => {
                "reports have stopped, so repair goes out in advance from the last estimate"
            }
            Self::Group => {
                "coded repair serves the whole group, sized to its worst receiver that can be helped"
            }
            Self::SlowMulticast => {
                "multicast is sent too slowly for key frames and their repair to arrive in time; raise the \
                 access point's multicast (basic) rate or --latency, or lower the camera's bit rate"
            }
            Self::AssumedLoss => "repair goes out in advance, sized to the assumed loss",
        })
    }
}
