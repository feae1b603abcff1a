//! The release's configuration, key and scenario files still open.

use std::fs;

use super::flags::{Takes, commands_of};
use super::{Release, attempt};
use crate::harness::*;

/// A folder with the files that a configuration can name. The key is one that the release made.
fn folder_with_named_files(release: &Release) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("site.key"), run(&format!("{} keygen", release.program))).unwrap();
    fs::write(folder.path().join("camera.sdp"), "m=video 5004 RTP/AVP 96\na=rtpmap:96 H264/90000\n").unwrap();
    folder
}

/// Files that set this key, in each place where it might belong.
fn files_that_set(role: &str, key: &str, takes: &Takes) -> Vec<String> {
    let values = match takes {
        Takes::Nothing => vec!["true".to_owned()],
        _ => takes.candidates().iter().map(|value| format!("'{value}'")).collect(),
    };
    let relay = format!("[[{role}]]\nlisten = '127.0.0.1:5000'\nto = '127.0.0.1:5020'\n");
    let contexts = [
        relay.clone(),
        format!("{relay}key-file = 'site.key'\n"),
        format!("{relay}encoder = 'rtcp'\n"),
        format!("{relay}feedback = 'rtcp'\n"),
        format!("{relay}format = 'ulpfec'\n"),
        format!("{relay}format = 'st2022-1'\n"),
        format!("[[{role}]]\niface = 'lo'\n"),
        format!("[[{role}]]\nlisten = '127.0.0.1:5000'\n"),
        format!("[[{role}]]\nto = '127.0.0.1:5020'\n"),
        format!("[[{role}]]\n"),
        String::new(),
    ];
    contexts
        .iter()
        .flat_map(|context| values.iter().map(move |value| format!("{context}{key} = {value}\n")))
        .collect()
}

#[test]
fn every_key_of_a_configuration_file_is_still_accepted() {
    let Some(release) = Release::find() else { return };
    let folder = folder_with_named_files(&release);
    let check = |program: &str, text: &str| {
        fs::write(folder.path().join("site.toml"), text).unwrap();
        attempt(folder.path(), program, "check site.toml")
    };
    assert!(check(AIRMEND, "no-such-key = 1").is_err());

    let commands = commands_of(&release);
    let mut refused = Vec::new();
    for role in ["protect", "repair"] {
        for (flag, takes) in &commands[role] {
            // These are flags of every command, and no settings.
            if commands["keygen"].contains_key(flag) {
                continue;
            }
            let files = files_that_set(role, flag.trim_start_matches('-'), takes);
            let text = files.into_iter().find(|text| check(&release.program, text).is_ok());
            let text = text.unwrap_or_else(|| panic!("the release accepts no sample of {role} {flag}"));
            if let Err(error) = check(AIRMEND, &text) {
                refused.push((text, error));
            }
        }
    }
    assert!(refused.is_empty(), "{refused:#?}");
}

#[test]
fn the_packaged_configuration_opens_as_it_is_and_with_its_examples_switched_on() {
    let Some(release) = Release::find() else { return };
    let folder = TempDir::new().unwrap();
    let packaged = fs::read_to_string(release.source.join("packaging/airmend.toml")).unwrap();
    for (text, agents) in [(packaged.clone(), 0), (uncomment_settings(&packaged), 2)] {
        fs::write(folder.path().join("site.toml"), text).unwrap();
        assert_eq!(parse(&run_in(folder.path(), "airmend check --json site.toml"))["agents"], agents);
    }
}

#[test]
fn every_scenario_file_still_runs() {
    let Some(release) = Release::find() else { return };
    let folder = release.source.join("crates/airmend/experiments");
    let commands = commands_of(&release);
    let names = commands["sim"]["--experiment"].candidates();
    assert!(names.contains(&"lin"), "{names:?}");
    for name in names {
        let line = format!("airmend sim --json --scenario {name}.toml --seconds 1 --seeds 1");
        let rows = parse(&run_in(&folder, &line));
        assert!(rows[0]["residual_loss"].is_number(), "{name}: {rows}");
    }
}
