//! The open sums of SMPTE 2022-1's matrix.
//!
//! A packet's place follows from its sequence number. So a gap from before the sender costs one row and one column,
//! and later matrices stay aligned with the first.

use alloc::vec;
use alloc::vec::Vec;

use super::packet::Sum;
use crate::config::Matrix;
use crate::format::rtp::{RTP_HEADER, sequence_of};
use crate::time::Time;

/// A whole column. It follows its last packet by a row, or one burst could take both.
#[derive(Clone, Debug, Default)]
struct Finished {
    sum: Sum,
    /// The turn at which it goes, and the time if the stream pauses.
    due: Option<(u64, Time)>,
}

#[derive(Debug)]
pub struct Grid {
    pub matrix: Matrix,
    /// The sequence number of the first place.
    base: Option<u16>,
    /// One bit for each place that is taken.
    taken: u128,
    was_behind: bool,
    rows: Vec<Sum>,
    columns: Vec<Sum>,
    finished: Vec<Finished>,
    turn: u64,
}

impl Grid {
    pub fn new(matrix: Matrix) -> Self {
        Self {
            matrix,
            base: None,
            taken: 0,
            was_behind: false,
            rows: vec![Sum::default(); matrix.rows.into()],
            columns: vec![Sum::default(); matrix.columns.into()],
            finished: vec![Finished::default(); matrix.columns.into()],
            turn: 0,
        }
    }

    /// The next packet starts a matrix, and no sum of the old stream is sent.
    pub fn restart(&mut self) {
        self.base = None;
        for column in &mut self.finished {
            column.due = None;
        }
    }

    pub fn is_full(&self) -> bool {
        self.taken.count_ones() as usize == self.matrix.packets()
    }

    /// Adds a packet, and returns the row that it completes. A column that it completes is kept until
    /// `column_due` at most, or without that is dropped.
    pub fn add(&mut self, rtp: &[u8], column_due: Option<Time>) -> Option<&Sum> {
        self.turn += 1;
        let (base, place) = self.take_place(sequence_of(rtp))?;
        let width = u16::from(self.matrix.columns);
        let down = place / width;
        let across = place % width;

        let column = &mut self.columns[usize::from(across)];
        column.add(rtp, &rtp[RTP_HEADER..]);
        column.first = base.wrapping_add(across);
        if let Some(due) = column_due.filter(|_| column.count == self.matrix.rows) {
            let finished = &mut self.finished[usize::from(across)];
            core::mem::swap(&mut finished.sum, column);
            finished.due = Some((self.turn + u64::from(width), due));
        }
        let row = &mut self.rows[usize::from(down)];
        row.add(rtp, &rtp[RTP_HEADER..]);
        row.first = base.wrapping_add(down * width);
        (row.count == self.matrix.columns).then_some(row)
    }

    /// The columns that have waited long enough.
    pub fn take_columns(&mut self, now: Time) -> impl Iterator<Item = &Sum> {
        let turn = self.turn;
        self.finished.iter_mut().filter_map(move |column| {
            column.due.take_if(|&mut (its_turn, at)| its_turn <= turn || at <= now).map(|_| &column.sum)
        })
    }

    /// Ends the wait of every column.
    pub fn hurry(&mut self) {
        for (_, at) in self.finished.iter_mut().flat_map(|column| &mut column.due) {
            *at = Time::ZERO;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.finished.iter().filter_map(|column| Some(column.due?.1)).min()
    }

    /// The base of a packet's matrix, and its place there. Nothing for a straggler from an earlier one.
    fn take_place(&mut self, sequence: u16) -> Option<(u16, u16)> {
        let ahead = self.base.map(|base| sequence.wrapping_sub(base) as i16);
        let is_behind = ahead.is_some_and(i16::is_negative);
        if !core::mem::replace(&mut self.was_behind, is_behind) && is_behind {
            return None;
        }
        let place =
            ahead.filter(|_| !is_behind).map_or(0, |ahead| ahead as u16 % self.matrix.packets() as u16);
        let base = sequence.wrapping_sub(place);
        // A second straggler, or a place that is taken, suggests a camera that has started again. Its old and new
        // packets must never share a sum.
        if is_behind || self.base == Some(base) && self.taken >> place & 1 == 1 {
            self.restart();
        }
        if self.base.replace(base) != Some(base) {
            self.taken = 0;
            self.was_behind = false;
            for sum in self.rows.iter_mut().chain(&mut self.columns) {
                sum.count = 0;
            }
        }
        self.taken |= 1 << place;
        Some((base, place))
    }
}
