//! Runs the firewall's programs, without a shell.

use std::io::{self, Write as _};
use std::process::{Command, Stdio};

/// Runs a program on this input, and returns its output.
pub(super) fn run(program: &str, arguments: &str, input: &str) -> io::Result<String> {
    // The programs live in sbin, which a service's or a user's path may lack.
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let mut command = Command::new(program);
    command
        .env("PATH", path)
        .args(arguments.split_whitespace())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command
        .spawn()
        .map_err(|error| io::Error::new(error.kind(), format!("{program} is not installed")))?;
    if let Some(mut stdin) = child.stdin.take() {
        // A program that stops reading says why in its exit status.
        _ = stdin.write_all(input.as_bytes());
    }
    let output = child.wait_with_output()?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(format!("{program}: {}", complaint.lines().next().unwrap_or("it failed").trim())))
}
