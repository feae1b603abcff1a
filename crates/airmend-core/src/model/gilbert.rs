//! The extended Gilbert model, as in Nafaa, Taleb and Murphy, "Forward Error Correction Strategies for Media
//! Streaming over Wireless Networks".

/// Runs are told apart up to this length. Longer ones share the last state.
pub const GILBERT_STATES: usize = 8;

/// A loss process whose state is the length of the present run of losses.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ExtendedGilbert {
    /// The chance of a loss after 0, 1, 2 ... losses in a row. The last holds for all longer runs.
    pub loss_after: [f64; GILBERT_STATES],
}

impl ExtendedGilbert {
    /// Fits the model to a stretch of `packets`, of which `lost` were lost in `runs[i]` runs longer than `i`.
    pub fn fit(packets: f64, lost: f64, runs: [f64; GILBERT_STATES]) -> Self {
        let share = |part: f64, whole: f64| if whole > 0.0 { (part / whole).clamp(0.0, 1.0) } else { 0.0 };
        let last = GILBERT_STATES - 1;
        let mut loss_after = [0.0; GILBERT_STATES];
        loss_after[0] = share(runs[0], packets - lost);
        for run in 1..last {
            loss_after[run] = share(runs[run], runs[run - 1]);
        }
        let in_last_state = lost - runs[..last - 1].iter().sum::<f64>();
        // Under 1, so that a run ends and its mean length is finite.
        loss_after[last] = share(in_last_state - runs[last - 1], in_last_state).min(0.999);
        Self { loss_after }
    }

    /// The mean length of a run of losses.
    pub fn mean_burst(&self) -> f64 {
        let [_, middle @ .., last] = self.loss_after;
        middle.iter().rfold(1.0 / (1.0 - last), |rest, goes_on| 1.0 + goes_on * rest)
    }

    /// The mean number of packets between two runs, which is infinite on a clean link.
    pub fn mean_distance(&self) -> f64 {
        1.0 / self.loss_after[0]
    }

    /// The share of packets lost.
    pub fn loss(&self) -> f64 {
        self.mean_burst() / (self.mean_burst() + self.mean_distance())
    }
}
