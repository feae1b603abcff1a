//! The agents' past as lines of text.

use std::fmt::{self, Display, Formatter};

use airmend_agent::status::{AgentFigures, History};

use super::text::Text;
use crate::output::{percent, printable};

/// What became of an agent's frames, if it has judged any.
pub fn frames_in_words(agent: &AgentFigures) -> Option<String> {
    let sum = |of: fn(&airmend_agent::status::Figures) -> f64| {
        agent.periods.iter().map(|period| of(&period.figures)).sum::<f64>()
    };
    let (good, late, broken) =
        (sum(|it| it.frames_on_time), sum(|it| it.frames_late), sum(|it| it.frames_broken));
    let all = good + late + broken;
    (all > 0.0).then(|| {
        format!(
            "Of {all} frames in the last hour, {} were on time, {late} late and {broken} broken.",
            percent(good / all)
        )
    })
}

impl Display for Text<'_, History> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        for event in &self.0.events {
            writeln!(out, "{}", printable(&format!("{} {}: {event}", event.time, event.flow)))?;
        }
        if self.0.events.is_empty() {
            writeln!(out, "nothing has happened")?;
        }
        for agent in &self.0.agents {
            if let Some(frames) = frames_in_words(agent) {
                writeln!(out, "{}: {frames}", printable(&agent.name))?;
            }
        }
        Ok(())
    }
}
