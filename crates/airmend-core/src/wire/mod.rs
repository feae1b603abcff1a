//! The packets that agents exchange: a header, chunks, and a checksum or tag. `docs/wire-format.md` is the reference.

mod arrivals;
mod auth;
mod chunk;
mod cipher;
mod envelope;
mod label;
mod message;
mod packet;
mod piece;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use arrivals::{Arrivals, read_steps, write_steps};
pub use auth::Key;

pub(crate) use chunk::{Chunk, address_bytes};
pub(crate) use cipher::{Cipher, Secrecy};
pub(crate) use envelope::{Ack, EnvelopeHeader, Frame, FrameFlags, PART_FIELDS, Protection, WHOLE_FIELDS};
pub(crate) use label::{with_label, without_label};
pub use message::MAX_CHANNELS;
pub(crate) use message::{
    Call, Data, Delivery, GapCause, LATENCY_RANGE, MAX_COPIES, MAX_RTP_STREAMS, MAX_VIDEOS, Nack, Part,
    Reply, ReplyAck, Report, SAMPLE_SIZE, SessionParams, Start, StreamId, StreamSet, WaitSetting,
};
pub(crate) use packet::{
    Header, Packet, Rejection, Role, claimed_session, flow_name, is_from_receiver, named_flow,
};
pub use packet::{MAGIC, WIRE_VERSION, is_own_packet};
pub(crate) use piece::{Joiner, LargeDatagrams, Piece, cut};
pub(crate) use writer::{Framing, PacketWriter};
