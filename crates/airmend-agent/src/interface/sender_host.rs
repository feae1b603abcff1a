//! Answers the questions of the table of senders, from the user's rules and the interface.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::task::Poll;

use airmend_core::flows::{Choice, FlowAddr, SenderHost};
use airmend_core::{Marks, Priorities, Scheme, SenderConfig};
use airmend_linux::Interface;
use airmend_media::is_rtps_discovery;
use tracing::debug;

use super::host::GroupAddresses;
use super::programs::ProgramLookup;
use crate::config::{DEFAULT_REPAIR_PORT, FlowRule, ProtectConfig};
use crate::flow_log::FlowLog;
use crate::history::Journal;
use crate::sender_context::{SenderContext, fit_mtu};

/// What a rule changes in the agent's settings.
#[derive(Default)]
pub(super) struct RuleSettings {
    policy: Option<Scheme>,
    marks: Option<Marks>,
    priorities: Option<Priorities>,
}

impl RuleSettings {
    pub fn of(rule: &FlowRule) -> Self {
        Self { policy: rule.policy, marks: rule.marks, priorities: rule.priorities.clone() }
    }

    /// The sender's settings, and the DSCP that all media gets. The kernel can set that by itself, so it is taken out of
    /// the settings.
    pub fn applied_to(&self, base: &SenderConfig) -> (SenderConfig, Option<u8>) {
        let mut config = base.clone();
        config.policy = self.policy.unwrap_or(base.policy);
        config.marks = self.marks.unwrap_or(base.marks);
        config.priorities = self.priorities.clone().unwrap_or(config.priorities);
        let marks = &mut config.marks;
        let dscp = marks.key.filter(|_| marks.reference == marks.key && marks.disposable == marks.key);
        if dscp.is_some() {
            marks.key = None;
            marks.reference = None;
            marks.disposable = None;
        }
        (config, dscp)
    }
}

pub(super) struct Host {
    pub interface: Interface,
    pub config: ProtectConfig,
    pub rules: Vec<FlowRule>,
    /// Only if a rule names a program.
    pub programs: Option<ProgramLookup>,
    /// The addresses of the agent's own ports.
    pub own_ports: Vec<SocketAddr>,
    pub groups: GroupAddresses,
    pub journal: Journal,
}

impl SenderHost for Host {
    type Rule = RuleSettings;
    type Context = SenderContext;

    fn choose(&mut self, addr: FlowAddr, is_rtps: bool) -> Choice<RuleSettings> {
        let program = match self.programs.as_mut().map(|programs| programs.poll(addr)) {
            Some(Poll::Pending) => return Choice::Pending,
            Some(Poll::Ready(program)) => program,
            None => None,
        };
        let is_rtps = is_rtps && !is_rtps_discovery(addr.destination);
        let rule = self
            .rules
            .iter()
            .find(|rule| rule.matches(addr, program.as_deref()) && (is_rtps || !rule.only_rtps));
        debug!("{addr}: its program is {program:?}, and its rule {rule:?}");
        match rule.filter(|rule| !rule.is_off) {
            Some(rule) if rule.only_video => Choice::ProtectIfVideo(RuleSettings::of(rule)),
            Some(rule) => Choice::Protect(RuleSettings::of(rule)),
            None => Choice::Ignore,
        }
    }

    fn open(&mut self, addr: FlowAddr, rule: RuleSettings) -> (SenderConfig, SenderContext) {
        let mut context = SenderContext::new(
            FlowLog::in_journal(addr.to_string(), &self.journal),
            addr.destination.ip(),
            Some(self.interface.index),
            &self.config.encoder,
        );
        let (mut config, dscp) = rule.applied_to(&self.config.sender);
        self.config.codecs.apply(addr.destination.port(), &mut config.hints);
        if !self.config.is_mtu_fixed {
            config.mtu = fit_mtu(fit_mtu(config.mtu, Some(self.interface.mtu)), context.first_mtu);
        }
        // With a source, IPv6 takes the interface for no more than a preference.
        let is_local = addr.source.is_ipv4() && UdpSocket::bind((addr.source.ip(), 0)).is_ok();
        context.dscp = dscp;
        context.local = is_local.then_some(addr.source.ip());
        (config, context)
    }

    fn repair_port(&self) -> u16 {
        self.config.repair_port.unwrap_or(DEFAULT_REPAIR_PORT)
    }

    fn may_have_sent(&self, source: SocketAddr) -> bool {
        self.own_ports.iter().any(|own| own.port() == source.port() && own.is_ipv6() == source.is_ipv6())
    }

    fn is_group(&self, address: IpAddr) -> bool {
        self.groups.contains(address)
    }

    fn mtu(&self) -> usize {
        self.interface.mtu
    }
}
