//! `doctor`: what this host supports, and the command that fixes each lack.

mod finding;
#[cfg(target_os = "linux")]
mod linux;

use std::net::Ipv4Addr;

use airmend_agent::advice;
use airmend_gf::Kernel;
use airmend_net::UdpPort;

use self::finding::{Finding, finding};
use crate::output::{printable, show};

pub fn run(json: bool) -> anyhow::Result<()> {
    let findings: Vec<_> = [simd(), buffers()].into_iter().chain(interfaces()).collect();
    show(json, &findings, || {
        let line = |Finding { check, ok, detail, fix }: &Finding| {
            let mark = ok.map_or("?", |ok| if ok { "ok" } else { "no" });
            format!(
                "{mark:>2}  {}: {}\n{}",
                printable(check),
                printable(detail),
                fix.as_ref().map(|fix| format!("    {fix}\n")).unwrap_or_default()
            )
        };
        findings.iter().map(line).collect()
    })
}

fn simd() -> Finding {
    let name = Kernel::best().name();
    let result =
        if name == "portable" { Err("none that airmend has a kernel for".into()) } else { Ok(name.into()) };
    finding(
        "SIMD",
        result,
        "nothing to fix; 'airmend bench' shows the bit rate that this host can still protect",
    )
}

fn buffers() -> Finding {
    let granted = UdpPort::bind((Ipv4Addr::LOCALHOST, 0).into())
        .map(|port| port.buffer())
        .map_err(|error| error.to_string());
    let result = granted.and_then(|bytes| {
        if bytes < UdpPort::WANTED_BUFFER {
            Err(format!("only {} kB", bytes / 1024))
        } else {
            Ok(format!("{} kB", bytes / 1024))
        }
    });
    finding("socket buffers", result, advice::SMALL_BUFFERS)
}

#[cfg(target_os = "linux")]
fn interfaces() -> impl Iterator<Item = Finding> {
    linux::interception().into_iter().chain(linux::radios())
}

#[cfg(not(target_os = "linux"))]
fn interfaces() -> [Finding; 1] {
    [finding("--iface", Err("it needs Linux".into()), "use a relay, with --listen and --to")]
}
