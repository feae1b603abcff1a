//! The command's parsers, and what must hold for each. This is a second root beside `main.rs`, so that `fuzz/` can
//! link them. Nothing here may look up a host, open a socket, run a program or open a path that the input names.
#![cfg(fuzzing)]
#![forbid(unsafe_code)]
#![allow(dead_code, unused_imports)]

mod charts;
mod cli;
mod commands;
mod html;
mod logging;
mod options;
mod output;
mod progress;
mod secret;
mod signals;
mod status;
mod stderr_queue;
mod usage;

use std::ffi::OsStr;
use std::io::Read;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use airmend_agent::{Address, HookUrl, ProtectConfig, RepairConfig, read_key};
use airmend_core::flows::FlowAddr;
use clap::Parser;

use crate::cli::{Cli, Command};
use crate::commands::configured::file::{AgentSpec, ConfigFile, MAX_AGENTS};
use crate::options::settings::{Document, Settings};
use crate::options::{MediaOptions, RoleOptions, dscp, rule, units};
use crate::status::Text;
use crate::status::control::{Request, Response};
use crate::status::web::read_request;
use crate::usage::Usage;

/// One flag's value, as each kind of value.
pub fn value(text: &str) {
    if let Ok(address) = text.parse::<Address>() {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    if let Ok(socket) = text.parse::<SocketAddr>() {
        assert_eq!(Address::from(socket).to_string().parse(), Ok(Address::from(socket)));
        assert!(text.parse::<Address>().is_ok());
    }
    if let Ok(url) = text.parse::<HookUrl>() {
        assert!(!url.to_string().contains(['@', '?', '\r', '\n']));
    }
    let weights = units::by_frame_type(text).into_iter().flatten();
    let numbers = [units::ratio, units::share, units::rate].into_iter().flat_map(|read| read(text));
    assert!(numbers.chain(weights).all(|number| number.is_finite() && number >= 0.0));
    assert!(units::share(text).into_iter().all(|share| share <= 1.0));
    if let Ok(span) = units::duration(text) {
        assert_eq!(units::duration(&format!("{}s {}ns", span.as_secs(), span.subsec_nanos())), Ok(span));
    }
    if let Ok(marks) = dscp::marks(text) {
        assert!([marks.key, marks.reference, marks.disposable, marks.repair].iter().all(|&it| it < Some(64)));
    }

    // An address that reads as a rule must match itself, at either end.
    if let (Ok(rule), Ok(end)) = (rule::parse(text), text.parse::<SocketAddr>()) {
        let other = ([192, 0, 2, 1], 9).into();
        assert!(rule.matches(FlowAddr { source: end, destination: other }, None));
        assert!(rule.matches(FlowAddr { source: other, destination: end }, None));
    }
}

/// A command line, without the program's name.
pub fn command_line<'a>(words: impl Iterator<Item = &'a [u8]>) {
    let words = [OsStr::new("airmend")].into_iter().chain(words.map(OsStr::from_bytes));
    match Cli::try_parse_from(words).map(|cli| cli.command) {
        Err(error) => assert!(!usage::one_line(&error).contains('\n')),
        Ok(Command::Protect(command)) => _ = try_agent(&RoleOptions::Protect(command.role)),
        Ok(Command::Repair(command)) => _ = try_agent(&RoleOptions::Repair(command.role)),
        Ok(Command::Link(options)) => _ = (options.channel.describe(), options.channel.settings()),
        Ok(Command::Sim(options)) => _ = commands::sim::fuzz(None, Some(&options)),
        Ok(_) => {}
    }
}

/// Whatever passes the check of its limits must make a sender or a receiver.
fn try_agent(options: &RoleOptions) -> Result<(), Usage> {
    // Between two groups, the check for loops has no address of this host to try.
    let listen = ([239, 0, 0, 1], 5004).into();
    let to = ([239, 0, 0, 2], 5004).into();
    let checked = match options {
        RoleOptions::Protect(options) => {
            let mut config = ProtectConfig::relay(listen, to);
            config.sender = options.agent.config(options.policy)?;
            config.repair_port = options.attachment.repair_port;
            config.sender.clone().build(1).unwrap();
            config.check()
        }
        RoleOptions::Repair(options) => {
            let mut config = RepairConfig::relay(listen, to);
            config.receiver = options.receiver_config()?;
            config.repair_port = options.attachment.repair_port;
            config.receiver.clone().build(2).unwrap();
            config.check()
        }
    };
    let addr = FlowAddr { source: listen, destination: to };
    let rule = options.attachment().rules(&[]).iter().position(|rule| rule.matches(addr, Some("ffmpeg")));
    std::hint::black_box((rule, options.warning()));
    checked.map_err(|error| Usage(error.to_string()))
}

/// As `airmend check`, but it opens no file that the document names, and looks up no host.
fn check_configuration(document: &Document) -> anyhow::Result<()> {
    let read_spec = |options, settings: &Settings| {
        try_agent(&options).map_err(|usage| settings.blame(usage))?;
        Ok(AgentSpec::new(options))
    };
    assert!(ConfigFile::parse(document, read_spec)?.sections.len() <= MAX_AGENTS);
    Ok(())
}

/// A file that a person wrote, as a key, a session description, a configuration and a scenario.
pub fn file(path: &Path) {
    let document = Document::read(path).unwrap();
    let text = &document.text;
    assert!(!text.contains('\r'));

    let is_key = text.trim().len() == 64 && text.trim().bytes().all(|byte| byte.is_ascii_hexdigit());
    assert_eq!(read_key(path).is_ok(), is_key);

    if let Ok(overrides) = (MediaOptions { codec: None, sdp: Some(path.into()) }).overrides() {
        assert!(overrides.for_port(5004).payloads.len() <= text.matches("a=rtpmap:").count());
    }

    // A mistake is given with its line, which must be one that the file has.
    for error in [check_configuration(&document), commands::sim::fuzz(Some(&document), None)] {
        let Some(error) = error.err().map(|error| error.to_string()) else { continue };
        let place =
            error.strip_prefix(&format!("{}: line ", path.display())).and_then(|rest| rest.split_once(':'));
        let line: usize = place.expect(&error).0.parse().unwrap();
        assert!((1..=text.split('\n').count()).contains(&line), "{error}");
    }
}

/// What reaches the status server or either end of the control socket, in pieces of at most `piece` bytes.
pub fn status(bytes: &[u8], piece: usize) {
    let request = |piece: usize| {
        let mut rest = bytes;
        read_request(|space| (&mut rest).take(piece as u64).read(space)).unwrap()
    };
    assert_eq!(request(piece), request(usize::MAX));

    if let Ok(request) = Request::read(bytes) {
        let line = serde_json::to_vec(&request).unwrap();
        assert_eq!(Request::read(&line[..]).unwrap().switch, request.switch);
    }
    if let Ok(Response { snapshot, history, .. }) = serde_json::from_slice(bytes) {
        // It goes to a terminal, and may come from any socket that the user names.
        assert!(!Text(&snapshot).to_string().contains(|c: char| c.is_control() && c != '\n'));
        assert!(!Text(&history).to_string().contains(|c: char| c.is_control() && c != '\n'));
        serde_json::to_string(&snapshot).unwrap();
    }
}
