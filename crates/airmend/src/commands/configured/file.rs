//! Reads a configuration file, and blames each mistake on its line.

use std::mem::discriminant;
use std::path::Path;

use airmend_agent::{Address, CodecOverrides, Error};
use airmend_core::Key;

use crate::commands::serve::DaemonOptions;
use crate::options::settings::{Document, Entry, Place, Settings, is_setting};
use crate::options::{ProtectOptions, RoleOptions};
use crate::usage::{Usage, agent_error};

pub const MAX_AGENTS: usize = 256;

/// All that an agent is made from, with the contents of the files that it names. A reload restarts it if this changes.
#[derive(Clone, PartialEq)]
pub struct AgentSpec {
    pub options: RoleOptions,
    key: Option<Key>,
    codecs: CodecOverrides,
    /// The ports that no other agent can have.
    ports: Vec<Address>,
}

impl AgentSpec {
    /// As far as the flags alone say.
    pub fn new(options: RoleOptions) -> Self {
        let attachment = options.attachment();
        let ports = attachment.listen.iter().chain(&attachment.serve).cloned().collect();
        Self { options, key: None, codecs: CodecOverrides::default(), ports }
    }

    /// As [`read`](Self::read), but what depends on a name that does not resolve yet is left for when the agent opens.
    fn read_if_known(options: RoleOptions, settings: &Settings) -> anyhow::Result<Self> {
        let attachment = options.attachment();
        if attachment
            .resolve(&[])
            .is_err_and(|error| matches!(error.downcast_ref(), Some(Error::UnknownHost(_))))
        {
            let key = attachment
                .read_key()
                .map_err(|error| settings.blame_key("key-file", &format!("{error:#}")))?;
            return Ok(Self { key, ..Self::new(options) });
        }
        Self::read(options, settings)
    }

    /// As [`read`](Self::read), and each further path's host must be found too.
    fn read_strictly(options: RoleOptions, settings: &Settings) -> anyhow::Result<Self> {
        if let Some(error) = options.paths().iter().find_map(|path| path.resolve().err()) {
            return Err(settings.blame_key("path", &format!("{error:#}")));
        }
        Self::read(options, settings)
    }

    /// Reads the files and looks up the hosts that the settings name.
    fn read(options: RoleOptions, settings: &Settings) -> anyhow::Result<Self> {
        let blame = |key: &'static str| {
            move |error: anyhow::Error| match error.downcast::<Usage>() {
                Ok(usage) => settings.blame(usage),
                Err(error) => settings.blame_key(key, &format!("{error:#}")),
            }
        };
        let mut spec = Self::new(options);
        let attachment = spec.options.attachment();
        let rtcp = match &spec.options {
            RoleOptions::Protect(options) => ("rtcp-listen", &options.rtcp_listen),
            RoleOptions::Repair(options) => ("rtcp-to", &options.rtcp_to),
        };
        for (key, address) in attachment.addresses().chain(rtcp.1.as_ref().map(|address| (rtcp.0, address))) {
            address.resolve_range().map_err(|error| blame(key)(error.into()))?;
        }
        if attachment
            .listen
            .as_ref()
            .zip(attachment.serve.as_ref())
            .is_some_and(|(listen, serve)| listen.overlaps(serve))
        {
            return Err(settings.blame_key("serve", "it needs another port than listen"));
        }
        match &spec.options {
            RoleOptions::Protect(options) => {
                if options
                    .rtcp_listen
                    .as_ref()
                    .is_some_and(|rtcp| spec.ports.iter().any(|port| port.overlaps(rtcp)))
                {
                    return Err(settings.blame_key("rtcp-listen", "it needs another port than listen"));
                }
                spec.ports.extend(options.rtcp_listen.clone());
                spec.codecs = options.media.overrides().map_err(blame("sdp"))?;
                let config = options.config().map_err(blame("key-file"))?;
                config.check().map_err(agent_error).map_err(blame("to"))?;
                spec.key = config.sender.key;
            }
            RoleOptions::Repair(options) => {
                let config = options.config().map_err(blame("key-file"))?;
                config.check().map_err(agent_error).map_err(blame("to"))?;
                // The members of a group share its ports.
                if config.attachment.addresses().0.is_some_and(|listen| !listen.ip().is_multicast()) {
                    spec.ports.extend(config.extra_ports()?.into_iter().map(Address::from));
                }
                spec.key = config.receiver.key;
            }
        }
        Ok(spec)
    }

    /// Whether both want the same interface or port.
    pub fn clashes_with(&self, other: &Self) -> bool {
        let interface = &self.options.attachment().iface;
        let shares_interface = interface.is_some()
            && *interface == other.options.attachment().iface
            && discriminant(&self.options) == discriminant(&other.options);
        shares_interface
            || self.ports.iter().any(|ours| other.ports.iter().any(|theirs| ours.overlaps(theirs)))
    }
}

/// One `[[protect]]` or `[[repair]]`.
pub struct Section {
    pub spec: AgentSpec,
    pub place: Place,
}

pub struct ConfigFile {
    pub daemon: DaemonOptions,
    /// The lines that `daemon` comes from.
    top: Settings,
    pub sections: Vec<Section>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&Document::read(path)?, AgentSpec::read_strictly)?.with_status_checked()
    }

    /// The same, where an agent may name a host that cannot be found yet.
    pub fn read_leniently(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&Document::read(path)?, AgentSpec::read_if_known)?.with_status_checked()
    }

    fn with_status_checked(self) -> anyhow::Result<Self> {
        if let Some(Err(error)) = self.daemon.status.as_ref().map(Address::resolve) {
            return Err(self.top.blame_key("status", &format!("{error:#}")));
        }
        Ok(self)
    }

    /// `read_spec` does all that needs the host: files and names.
    pub fn parse(
        document: &Document,
        read_spec: fn(RoleOptions, &Settings) -> anyhow::Result<AgentSpec>,
    ) -> anyhow::Result<Self> {
        let table = document.parse()?;
        let mut top = Settings::default();
        let mut sections = Vec::<Section>::new();
        for entry in document.entries(&table) {
            if !matches!(entry.key, "protect" | "repair") {
                check_top_entry(&entry)?;
                top.0.push(entry.setting()?);
                continue;
            }
            for (place, entries) in document.sections(&entry)? {
                let settings = section_settings(&place, &entries)?;
                let options = match entry.key {
                    "protect" => {
                        let mut options: Box<ProtectOptions> = settings.parse()?;
                        options.encoder.folder = document.path.parent().unwrap_or(Path::new("")).into();
                        RoleOptions::Protect(options)
                    }
                    _ => RoleOptions::Repair(settings.parse()?),
                };
                let spec = read_spec(options, &settings)?;
                if let Some(other) = sections.iter().find(|other| other.spec.clashes_with(&spec)) {
                    let line = other.place.line;
                    return Err(
                        place.error(format!("the agent on line {line} has the same port or interface"))
                    );
                }
                if sections.len() >= MAX_AGENTS {
                    return Err(place.error(format!("past the limit of {MAX_AGENTS} agents")));
                }
                sections.push(Section { spec, place });
            }
        }
        Ok(Self { daemon: top.parse()?, top, sections })
    }
}

fn check_top_entry(entry: &Entry<'_>) -> anyhow::Result<()> {
    let key = entry.key;
    if entry.is_section() {
        return Err(entry
            .place
            .error(format!("there is no section '{key}'; there are [[protect]] and [[repair]]")));
    }
    if is_setting::<ProtectOptions>(key) {
        return Err(entry.place.error(format!("'{key}' belongs under a [[protect]] or a [[repair]]")));
    }
    Ok(())
}

fn section_settings(place: &Place, entries: &[Entry<'_>]) -> anyhow::Result<Settings> {
    if entries.is_empty() {
        return Err(place.error("an agent needs listen and to, or iface"));
    }
    if let Some(entry) = entries.iter().find(|entry| is_setting::<DaemonOptions>(entry.key)) {
        return Err(entry.place.error(format!("'{}' belongs above the first section", entry.key)));
    }
    entries.iter().map(Entry::setting).collect::<anyhow::Result<_>>().map(Settings)
}
