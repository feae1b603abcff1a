//! Logs an agent's diagnosis once it has settled, and once only.

use std::time::Duration;

use airmend_core::Time;
use tracing::{info, warn};

use crate::flow_log::FLOW_LOG_TARGET;
use crate::status::{Diagnosis, Health};

/// A diagnosis must hold at two reviews in a row. With the time that a survey takes, it is logged within ten seconds.
pub(crate) const REVIEW_INTERVAL: Duration = Duration::from_secs(2);

/// So many reviews follow an agent's last packet, which is enough to see that its stream has stopped. Then it sleeps.
const REVIEWS_AFTER_INPUT: u8 = 5;

/// A line is not logged again within this time, however often the state comes and goes.
const REPEAT: Duration = Duration::from_secs(600);

/// The most lines that are remembered for that.
const MAX_REMEMBERED: usize = 32;

#[derive(Debug)]
pub(crate) struct Reviewer {
    reviews_left: u8,
    previous: Option<Diagnosis>,
    settled: Option<Diagnosis>,
    logged: Vec<(Diagnosis, Time)>,
}

impl Reviewer {
    pub fn new() -> Self {
        Self { reviews_left: REVIEWS_AFTER_INPUT, previous: None, settled: None, logged: Vec::new() }
    }

    pub fn on_input(&mut self) {
        self.reviews_left = REVIEWS_AFTER_INPUT;
    }

    /// Returns whether it needs a further review.
    pub fn review(&mut self, now: Time, agent: &str, diagnosis: Option<Diagnosis>) -> bool {
        match diagnosis.and_then(|diagnosis| self.news(now, diagnosis)) {
            Some(news) if news.health == Health::NotWorking => {
                warn!(target: FLOW_LOG_TARGET, "{agent}: {news}")
            }
            Some(news) => info!(target: FLOW_LOG_TARGET, "{agent}: {news}"),
            None => {}
        }
        self.reviews_left = self.reviews_left.saturating_sub(1);
        self.reviews_left > 0
    }

    fn news(&mut self, now: Time, diagnosis: Diagnosis) -> Option<Diagnosis> {
        let has_held = self.previous.replace(diagnosis.clone()).as_ref() == Some(&diagnosis);
        if !has_held || self.settled.replace(diagnosis.clone()).as_ref() == Some(&diagnosis) {
            return None;
        }
        self.logged.retain(|(_, at)| now - *at < REPEAT);
        if self.logged.len() == MAX_REMEMBERED || self.logged.iter().any(|(logged, _)| *logged == diagnosis) {
            return None;
        }
        self.logged.push((diagnosis.clone(), now));
        Some(diagnosis)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_diagnosis_is_news_once_it_has_held_and_not_again_for_ten_minutes() {
        let mut reviewer = Reviewer::new();
        let mut news = String::new();
        let states = format!("abaaabbaabb{}aa", "b".repeat(300));
        for (index, state) in states.chars().enumerate() {
            let now = Time::ZERO + REVIEW_INTERVAL * index as u32;
            if let Some(diagnosis) = reviewer.news(now, Diagnosis::working(state)) {
                news += &format!("{}{index} ", diagnosis.cause);
            }
        }
        assert_eq!(news, "a3 b6 a312 ");
    }
}
