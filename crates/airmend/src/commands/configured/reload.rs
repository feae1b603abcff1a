//! Brings the running agents in line with a file that has changed.

use airmend_agent::Handle;
use tracing::{info, warn};

use super::file::{AgentSpec, Section};
use crate::commands::supervised::{IfNotReady, Supervised};

struct RunningAgent {
    spec: AgentSpec,
    agent: Supervised,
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
    pub fn push(&mut self, spec: AgentSpec, agent: Supervised) {
        self.agents.push(RunningAgent { spec, agent });
    }

    pub fn is_empty(&self) -> bool {
        self.agents.is_empty()
    }

    pub fn needs_tending(&self) -> bool {
        self.agents.iter().any(|running| running.agent.needs_tending())
    }

    /// Has each agent follow the host.
    pub fn tend(&mut self) {
        for RunningAgent { agent, .. } in &mut self.agents {
            if let Err(error) = agent.tend(&self.handle) {
                warn!("{error}");
            }
        }
    }

    /// Changes what differs. If a new agent cannot start, the old ones come back.
    pub fn apply(&mut self, sections: &[Section]) -> anyhow::Result<()> {
        let before: Vec<_> = self.agents.iter().map(|agent| agent.spec.clone()).collect();
        let is_wanted = |spec: &AgentSpec| sections.iter().any(|section| section.spec == *spec);
        for Section { spec, place } in sections.iter().filter(|section| !before.contains(&section.spec)) {
            self.retain(|old| !old.clashes_with(spec));
            let started = self.start(spec, IfNotReady::Fail).or_else(|_| {
                // It may want a second port that an agent on its way out still has.
                self.retain(is_wanted);
                self.start(spec, IfNotReady::Fail)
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
                && let Err(error) = self.start(spec, IfNotReady::Wait)
            {
                warn!("an old agent cannot start again: {error:#}");
            }
        }
    }

    fn start(&mut self, spec: &AgentSpec, if_not_ready: IfNotReady) -> anyhow::Result<()> {
        let (agent, summary) =
            Supervised::start(&spec.options, if_not_ready, |agent| self.handle.add(agent))?;
        self.push(spec.clone(), agent);
        if let Some(summary) = summary {
            info!("{summary}");
        }
        Ok(())
    }

    /// Stops the agents that are not wanted.
    fn retain(&mut self, is_wanted: impl Fn(&AgentSpec) -> bool) {
        for mut running in self.agents.extract_if(.., |running| !is_wanted(&running.spec)) {
            running.agent.stop(&self.handle);
        }
    }
}
