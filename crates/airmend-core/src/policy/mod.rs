//! Policies see the path's estimate and the frames, and choose windows and counts. They never see a socket or a symbol.

mod auto;
mod interface;
mod mode;
mod none;
mod papers;
mod precedence;
mod registry;

pub(crate) use interface::{Action, NackedPackets, Policy, PolicyContext, SentPacket, Transmission};
pub(crate) use mode::RecoveryMode;
pub(crate) use papers::shih::{FrameBudget, FrameDropper, FramePlan};
pub(crate) use precedence::{Precedence, Rank};
pub(crate) use registry::{build, frame_dropper, reason, session_params, stops_announcing};
