//! Brings the running agents in line with a file that has changed.

use airmend_agent::{AgentId, Handle};
use tracing::{info, warn};

use super::file::{AgentSpec, Section};

struct RunningAgent {
    spec: AgentSpec,
    id: AgentId,
}

pub struct RunningAgents {
    handle: Handle,
    agents: Vec<RunningAgent>,
}

impl RunningAgents {
    pub fn new(handle: Handle) -> Self {
        Self { handle, agents: Vec::new() }
    }

    /// Takes note of an agent that has been added to the event loop.
    pub fn push(&mut self, spec: AgentSpec, id: AgentId) {
        self.agents.push(RunningAgent { spec, id });
    }

    /// Changes what differs. If a new agent cannot start, the old ones come back.
    pub fn apply(&mut self, sections: &[Section]) -> anyhow::Result<()> {
        let before: Vec<_> = self.agents.iter().map(|agent| agent.spec.clone()).collect();
        let is_wanted = |spec: &AgentSpec| sections.iter().any(|section| section.spec == *spec);
        for Section { spec, place } in sections.iter().filter(|section| !before.contains(&section.spec)) {
            self.retain(|old| !old.clashes_with(spec));
            let started = self.start(spec).or_else(|_| {
                // It may want a second port that an agent on its way out still has.
                self.retain(is_wanted);
                self.start(spec)
            });
            if let Err(error) = started {
                self.roll_back(&before);
                return Err(place.error(format!("{error:#}")));
            }
        }
        self.retain(is_wanted);
        Ok(())
    }

    fn roll_back(&mut self, before: &[AgentSpec]) {
        self.retain(|spec| before.contains(spec));
        for spec in before {
            if self.agents.iter().all(|agent| agent.spec != *spec)
                && let Err(error) = self.start(spec)
            {
                warn!("an old agent cannot start again: {error:#}");
            }
        }
    }

    fn start(&mut self, spec: &AgentSpec) -> anyhow::Result<()> {
        let (agent, summary) = spec.options.open()?;
        let id = self.handle.add(agent)?;
        self.push(spec.clone(), id);
        info!("{summary}");
        Ok(())
    }

    /// Stops the agents that are not wanted.
    fn retain(&mut self, is_wanted: impl Fn(&AgentSpec) -> bool) {
        for agent in self.agents.extract_if(.., |agent| !is_wanted(&agent.spec)) {
            self.handle.remove(agent.id);
        }
    }
}
