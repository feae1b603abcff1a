//! Picks the parameter sets out of the elementary stream of a frame that is being dropped.

use alloc::vec::Vec;

use crate::codec::{Codec, Scope};

/// Parameter sets take some hundred bytes. A unit that goes past this is none.
const MAX_BYTES: usize = 4096;

/// A start code with the zero byte that a parameter set must have in front (H.264, annex B).
const START_CODE: [u8; 4] = [0, 0, 0, 1];

/// The bytes that tell a unit's type in every codec.
const UNIT_HEADER: usize = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Skipping,
    Copying,
    /// All the rest of the frame is its picture's.
    Done,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Salvage {
    state: State,
    zeros: u8,
    unit: Vec<u8>,
    /// Whole units, each behind its start code.
    pub found: Vec<u8>,
}

impl Salvage {
    pub fn scan(&mut self, codec: Codec, bytes: &[u8]) {
        for &byte in bytes {
            let is_start = byte == 1 && self.zeros >= 2;
            self.zeros = if byte == 0 { self.zeros.saturating_add(1) } else { 0 };
            match self.state {
                State::Done => return,
                _ if is_start => {
                    // The start code's own zeros are not the unit's.
                    self.unit.truncate(self.unit.len().saturating_sub(2));
                    self.end_unit();
                    self.state = State::Copying;
                }
                State::Copying => self.copy(codec, byte),
                State::Skipping => {}
            }
        }
    }

    pub fn end_frame(&mut self) {
        self.end_unit();
        self.state = State::Skipping;
        self.zeros = 0;
    }

    fn copy(&mut self, codec: Codec, byte: u8) {
        self.unit.push(byte);
        if self.unit.len() == UNIT_HEADER {
            self.state = match codec.scope(&self.unit) {
                Scope::Stream => State::Copying,
                Scope::Frame => State::Skipping,
                Scope::RestOfFrame => State::Done,
            };
        } else if self.found.len() + self.unit.len() > MAX_BYTES {
            self.state = State::Skipping;
        }
    }

    fn end_unit(&mut self) {
        if self.state == State::Copying && !self.unit.is_empty() {
            self.found.extend_from_slice(&START_CODE);
            self.found.extend_from_slice(&self.unit);
        }
        self.unit.clear();
    }
}
