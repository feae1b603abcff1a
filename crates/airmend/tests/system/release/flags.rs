//! Every command, flag and named value of the release is still accepted.

use std::collections::BTreeMap;
use std::fs;

use super::{Release, attempt};
use crate::harness::*;

/// One value of each form that a flag takes. The release decides which of them fits a flag.
const SAMPLE_VALUES: [&str; 21] = [
    "127.0.0.1:5100",
    "4",
    "30",
    "100",
    "1400",
    "5%",
    "50ms",
    "2Mbit",
    "2:1:1",
    "5x5",
    "af41",
    "IPPP",
    "loss=1%",
    "1s=5%",
    "100ms/2s",
    "0.1,0.2,0.3",
    "rtcp",
    "high",
    "192.0.2.1",
    "site.key",
    "camera.sdp",
];

#[derive(Debug)]
pub enum Takes {
    Nothing,
    OneOf(Vec<String>),
    AnyValue,
}

impl Takes {
    /// The values worth trying.
    pub fn candidates(&self) -> Vec<&str> {
        match self {
            Self::Nothing => Vec::new(),
            Self::OneOf(names) => names.iter().map(String::as_str).collect(),
            Self::AnyValue => SAMPLE_VALUES.into(),
        }
    }
}

/// A command's flags, with their dashes.
pub type Flags = BTreeMap<String, Takes>;

/// Each command's flags. They come from the bash completions, which also list what the help hides.
pub fn commands_of(release: &Release) -> BTreeMap<String, Flags> {
    let folder = TempDir::new().unwrap();
    run_in(folder.path(), &format!("{} manual .", release.program));
    let script = fs::read_to_string(folder.path().join("airmend.bash")).unwrap();

    let mut commands = BTreeMap::new();
    for section in script.split("\n        airmend__subcmd__").skip(1) {
        let (name, body) = section.split_once(')').unwrap();
        if !name.starts_with("help") {
            commands.insert(name.to_owned(), flags_in(body));
        }
    }
    commands
}

/// Reads one command's part of the completions: a list of its flags, then a case for each that takes a value.
fn flags_in(body: &str) -> Flags {
    let quoted_words = |text: &str| -> Vec<String> {
        text.split('"').nth(1).unwrap().split_whitespace().map(String::from).collect()
    };
    let mut flags = Flags::new();
    for flag in quoted_words(body) {
        let takes = match body.split_once(&format!(" {flag})\n")) {
            None => Takes::Nothing,
            Some((_, case)) if case.trim_start().starts_with("COMPREPLY=($(compgen -W") => {
                Takes::OneOf(quoted_words(case))
            }
            Some(_) => Takes::AnyValue,
        };
        flags.insert(flag, takes);
    }
    flags
}

#[test]
fn every_flag_and_named_value_is_still_accepted() {
    let Some(release) = Release::find() else { return };
    // The arguments are read in order, so the help comes only if all before it were accepted.
    let try_flag =
        |program: &str, arguments: &str| attempt(&std::env::temp_dir(), program, &format!("{arguments} -h"));
    assert!(try_flag(AIRMEND, "repair --no-such-flag").is_err());
    assert!(try_flag(AIRMEND, "repair --policy=no-such-policy").is_err());

    let commands = commands_of(&release);
    assert!(matches!(commands["repair"]["--policy"], Takes::OneOf(_)), "hidden flags must be listed too");

    let mut lines = vec!["--version".to_owned(), "-V".to_owned(), "--json keygen".to_owned()];
    for (name, flags) in &commands {
        for (flag, takes) in flags {
            let mut with_values =
                takes.candidates().into_iter().map(|value| format!("{name} {flag}={value}"));
            match takes {
                Takes::Nothing => lines.push(format!("{name} {flag}")),
                Takes::OneOf(_) => lines.extend(with_values),
                Takes::AnyValue => {
                    let accepted = with_values.find(|line| try_flag(&release.program, line).is_ok());
                    lines.push(accepted.unwrap_or_else(|| panic!("no sample value fits {name} {flag}")));
                }
            }
        }
    }
    let refused: Vec<_> =
        lines.iter().filter_map(|line| Some((line, try_flag(AIRMEND, line).err()?))).collect();
    assert!(refused.is_empty(), "{refused:#?}");
}
