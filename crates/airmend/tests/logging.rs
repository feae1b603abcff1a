//! What `-v`, `-q` and `RUST_LOG` let through to standard error.

use std::io::{BufRead, BufReader, Read};
use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

fn airmend(flags: &[&str], rust_log: Option<&str>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_airmend"));
    command.args(flags).env_remove("RUST_LOG").envs(rust_log.map(|value| ("RUST_LOG", value)));
    command.env_remove("JOURNAL_STREAM").stdout(Stdio::null()).stderr(Stdio::piped());
    command
}

/// The log of a relay that is given one flag to warn of, and is stopped once it has warned.
fn relay_log(flags: &[&str], rust_log: Option<&str>) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command =
        airmend(&["repair", "--listen", "127.0.0.1:0", "--to", "127.0.0.1:9", "--pace"], rust_log);
    let mut relay = command.args(flags).arg("--control").arg(folder.path().join("s")).spawn().unwrap();
    let mut stderr = BufReader::new(relay.stderr.take().unwrap());
    let mut log = String::new();
    while !log.contains("shape repair") {
        assert_ne!(stderr.read_line(&mut log).unwrap(), 0, "{log}");
    }
    kill_process(Pid::from_child(&relay), Signal::TERM).unwrap();
    stderr.read_to_string(&mut log).unwrap();
    assert!(relay.wait().unwrap().success());
    for line in log.lines() {
        let (time, rest) = line.split_once(' ').unwrap();
        assert!(humantime::parse_rfc3339(time).is_ok() && rest.starts_with("airmend: "), "{log}");
    }
    log
}

#[test]
fn the_flags_and_rust_log_choose_the_level() {
    for (flags, rust_log, has_info, has_debug) in [
        (&[][..], None, true, false),
        (&["-q"], None, false, false),
        (&["-v"], None, true, true),
        (&[], Some(""), true, false),
        (&[], Some("warn"), false, false),
        (&[], Some("airmend_agent=debug"), true, true),
        (&[], Some("another_program=trace"), true, false),
        (&["-q"], Some("debug"), false, false),
    ] {
        let log = relay_log(flags, rust_log);
        assert_eq!(log.contains("airmend: repairing 127.0.0.1:"), has_info, "{flags:?} {rust_log:?}: {log}");
        assert_eq!(log.contains("airmend: debug: listening on"), has_debug, "{flags:?} {rust_log:?}: {log}");
    }
}

#[test]
fn a_rust_log_that_cannot_be_read_is_named() {
    assert!(relay_log(&[], Some("airmend=loud")).contains("warning: RUST_LOG is ignored"));
}

#[test]
fn the_error_that_ends_a_command_is_always_shown_and_stays_text() {
    let output = airmend(&["-qq", "check", "no\x1b[2Jfile"], Some("off")).output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert!(log.starts_with("airmend: cannot read no\\u{1b}[2Jfile"), "{log}");
}

#[test]
fn a_relay_goes_on_when_nobody_reads_its_log() {
    let folder = tempfile::tempdir().unwrap();
    let player = UdpSocket::bind("127.0.0.1:0").unwrap();
    player.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let to = player.local_addr().unwrap().to_string();
    let mut command = airmend(&["-vv", "protect", "--listen", "127.0.0.1:0", "--to", &to, "--control"], None);
    let mut relay = command.arg(folder.path().join("s")).spawn().unwrap();
    let mut lines = BufReader::new(relay.stderr.take().unwrap()).lines().map(Result::unwrap);
    let summary = lines.find(|line| line.contains("airmend: protecting")).unwrap();
    drop(lines);

    // A datagram this large draws a warning, and stopping draws a debug line.
    let sent = player.send_to(&[1; 10_000], summary.split(' ').nth(3).unwrap());
    let received = player.recv(&mut [0; 10_001]);
    kill_process(Pid::from_child(&relay), Signal::TERM).unwrap();
    assert!(relay.wait().unwrap().success());
    assert_eq!(received.unwrap(), sent.unwrap());
}
