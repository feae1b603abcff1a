//! Files of each format version still open. Those in `tests/stored/` stand for users' files, so never edit them.

use std::fs;
use std::path::Path;

use crate::harness::*;

const VERSION_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/v1");

fn agents_in(folder: &Path, file: &str) -> Value {
    parse(&run_in(folder, &format!("airmend check --json {file}")))["agents"].clone()
}

#[test]
fn configurations_of_version_1_open() {
    for (file, agents) in [("packaged.toml", 0), ("manual.toml", 2), ("keyed.toml", 2)] {
        assert_eq!(agents_in(Path::new(VERSION_1), file), agents, "{file}");
    }
    let packaged = fs::read_to_string(format!("{VERSION_1}/packaged.toml")).unwrap();
    let with_examples = folder(&[("site.toml", &uncomment_settings(&packaged))]);
    assert_eq!(agents_in(with_examples.path(), "site.toml"), 2);
}

#[test]
fn a_key_of_version_1_gives_the_same_secret() {
    let stored = airmend_agent::read_key(&Path::new(VERSION_1).join("site.key")).unwrap();
    let secret: [u8; 32] = std::array::from_fn(|index| index as u8);
    assert_eq!(stored, secret.into());
}

#[test]
fn scenarios_of_version_1_run() {
    for name in ["feng", "harun", "lin", "nafaa", "shih"] {
        let line = format!("airmend sim --json --scenario {name}.toml --seconds 1 --seeds 1");
        let rows = parse(&run_in(Path::new(VERSION_1), &line));
        assert!(rows[0]["residual_loss"].is_number(), "{name}: {rows}");
    }
}

#[test]
fn a_link_record_of_version_1_plays() {
    let rows = parse(&run_in(Path::new(VERSION_1), "airmend sim --json --replay hall.link --policy none"));
    assert!((0.08..0.16).contains(&number(&rows[0]["residual_loss"])), "{rows}");
}
