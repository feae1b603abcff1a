//! Seals and opens envelopes with ChaCha20-Poly1305 (RFC 8439), which is quick without AES instructions.
//!
//! Each direction of each session has a key of its own, and a packet's nonce is its path and its counter. So no nonce
//! comes twice under one key, across paths or restarts.

use alloc::vec::Vec;
use core::fmt;

use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit, Nonce, Tag};

use super::auth::{self, Key, TAG_BYTES};
use super::envelope::{EnvelopeHeader, Frame, FrameFlags, HEADER_BYTES, Protection};
use super::packet::Rejection;

/// BLAKE3's context, which keeps these keys apart from any other use of the secret.
const KEY_CONTEXT: &str = "airmend 2026-12-24 envelope key";

/// The settings from which a tunnel's ciphers are made.
#[derive(Clone, Debug)]
pub(crate) struct Secrecy {
    pub key: Option<Key>,
    pub encrypts: bool,
}

impl Secrecy {
    pub fn protection(&self) -> Protection {
        match (&self.key, self.encrypts) {
            (None, _) => Protection::Checked,
            (Some(_), false) => Protection::Authenticated,
            (Some(_), true) => Protection::Encrypted,
        }
    }

    /// The bytes of an envelope without its frame.
    pub fn overhead(&self) -> usize {
        HEADER_BYTES + auth::len(self.key.as_ref())
    }

    /// Whether the other end's settings are ours.
    pub fn check(&self, header: &EnvelopeHeader) -> Result<(), Rejection> {
        if (header.protection == Protection::Encrypted) != self.encrypts {
            Err(Rejection::Encryption)
        } else if header.protection.is_keyed() != self.key.is_some() {
            Err(Rejection::Key)
        } else {
            Ok(())
        }
    }

    pub fn cipher_from_sender(&self, sender: u64) -> Cipher {
        self.cipher(&[sender])
    }

    /// It depends on both sessions, so that what was said to one sender means nothing to the next.
    pub fn cipher_from_receiver(&self, sender: u64, receiver: u64) -> Cipher {
        self.cipher(&[sender, receiver])
    }

    fn cipher(&self, sessions: &[u64]) -> Cipher {
        Cipher(self.key.as_ref().map(|key| {
            let mut hasher = blake3::Hasher::new_derive_key(KEY_CONTEXT);
            hasher.update(key.secret());
            for session in sessions {
                hasher.update(&session.to_be_bytes());
            }
            ChaCha20Poly1305::new(hasher.finalize().as_bytes().into())
        }))
    }
}

/// One direction's key, if there is any.
#[derive(Clone)]
pub(crate) struct Cipher(Option<ChaCha20Poly1305>);

impl fmt::Debug for Cipher {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Cipher(..)")
    }
}

impl Cipher {
    /// Writes a whole envelope in place of what `packet` holds.
    pub fn seal(&self, header: &EnvelopeHeader, frame: &Frame<'_>, flags: FrameFlags, packet: &mut Vec<u8>) {
        packet.clear();
        header.write(packet);
        frame.write(flags, packet);
        if header.protection == Protection::Checked {
            packet.extend(auth::compute(None, packet));
        }
        let Some(aead) = &self.0 else { return };
        let clear_bytes = clear_bytes(header, packet.len());
        let (clear, secret) = packet.split_at_mut(clear_bytes);
        let tag = aead.encrypt_inout_detached(&nonce(header), clear, secret.into());
        packet.extend(tag.expect("a datagram is far below the cipher's limit of 256 GiB"));
    }

    /// The frame in an envelope with this header. `buffer` is for its plain text.
    pub fn open<'a>(
        &self,
        header: &EnvelopeHeader,
        datagram: &'a [u8],
        buffer: &'a mut Vec<u8>,
    ) -> Result<(Frame<'a>, FrameFlags), Rejection> {
        let Some(aead) = &self.0 else {
            let is_checked = header.protection == Protection::Checked;
            let covered = if is_checked { auth::verify(None, datagram) } else { Some(datagram) };
            return covered
                .and_then(|covered| Frame::read(covered.get(HEADER_BYTES..)?))
                .ok_or(Rejection::Malformed);
        };
        let (sealed, tag) = datagram
            .split_last_chunk::<TAG_BYTES>()
            .filter(|(sealed, _)| sealed.len() > HEADER_BYTES)
            .ok_or(Rejection::Malformed)?;
        let (clear, secret) = sealed.split_at(clear_bytes(header, sealed.len()));
        buffer.clear();
        buffer.extend_from_slice(secret);
        aead.decrypt_inout_detached(&nonce(header), clear, buffer.as_mut_slice().into(), &Tag::from(*tag))
            .map_err(|_| Rejection::Key)?;
        let body = if secret.is_empty() { &clear[HEADER_BYTES..] } else { &buffer[..] };
        Frame::read(body).ok_or(Rejection::Malformed)
    }
}

/// How much of a packet of this length is only authenticated.
fn clear_bytes(header: &EnvelopeHeader, len: usize) -> usize {
    if header.protection == Protection::Encrypted { HEADER_BYTES } else { len }
}

fn nonce(header: &EnvelopeHeader) -> Nonce {
    let mut nonce = Nonce::default();
    nonce[3] = header.path.index() as u8;
    nonce[4..].copy_from_slice(&header.counter.to_be_bytes());
    nonce
}
