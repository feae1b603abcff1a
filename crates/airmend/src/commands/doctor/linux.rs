//! The checks for agents on an interface: privileges, the firewall and radios.

use std::path::Path;

use airmend_agent::advice;
use airmend_linux::intercept::{Direction, Firewall, HostPolicy, Queue, Tap, capabilities};
use airmend_linux::radio::{Nl80211, Station};
use airmend_linux::{Interface, Network};

use super::finding::{Finding, finding};

/// A queue number outside those that agents use.
const SPARE_QUEUE: u16 = 0x3fff;

/// Loading the module subjects every bridge to the FORWARD chain, whose policy may be DROP. So bridged packets are let
/// through first.
const BRIDGE_NETFILTER: &str = "Where nftables cannot queue, br_netfilter does instead. It puts bridged packets under the firewall's forwarding rules, so accept them there \
    first (with iptables and ip6tables: -I FORWARD -m physdev --physdev-is-bridged -j ACCEPT), and then run: modprobe \
    br_netfilter; or use a relay, which needs neither";

fn unknown(check: &str, why: &str) -> Finding {
    Finding { check: check.into(), ok: None, detail: why.into(), fix: None }
}

pub fn interception() -> Vec<Finding> {
    let (raw, admin) = capabilities();
    let has = |is_there: bool, purpose: &str| {
        if is_there { Ok("present".into()) } else { Err(format!("missing; {purpose} needs it")) }
    };
    let mut findings = vec![
        finding("CAP_NET_RAW", has(raw, "--iface"), advice::CAPABILITIES),
        finding("CAP_NET_ADMIN", has(admin, "repair --iface"), advice::CAPABILITIES),
    ];
    let interfaces = Network::open().and_then(|mut network| network.interfaces()).unwrap_or_default();
    let Some(loopback) = interfaces.iter().find(|interface| interface.name == "lo").filter(|_| raw && admin)
    else {
        findings.push(unknown("kernel modules", "cannot be checked without those capabilities"));
        return findings;
    };
    let works = |result: std::io::Result<String>| result.map_err(|error| error.to_string());
    findings.push(finding(
        "packet sockets",
        works(Tap::open(loopback.index, false).map(|_| "available".into())),
        "run: modprobe af_packet",
    ));
    findings.push(finding(
        "NFQUEUE",
        works(Queue::open(SPARE_QUEUE, 1).map(|_| "available".into())),
        "run: modprobe nfnetlink_queue",
    ));
    // A rule for port 0 matches no real packet, and is gone again at once.
    let divert = |interface: &Interface| {
        works(
            Firewall::install(interface, Direction::Out, SPARE_QUEUE, Some(0))
                .map(|firewall| format!("through {}", firewall.program())),
        )
    };
    let install = install_command(Path::new("/"));
    findings.push(finding("diverting rules", divert(loopback), &format!("run: {install}")));
    if let Some(bridge) = interfaces.iter().find_map(|interface| interface.bridge) {
        let mut port = loopback.clone();
        port.bridge = Some(bridge);
        let result = divert(&port).map_err(|_| "can be watched, but not diverted".into());
        findings.push(finding("bridged packets", result, &format!("run: {install}. {BRIDGE_NETFILTER}")));
    }
    findings.extend(host_rules());
    findings
}

/// What installs the means to divert packets, on the system whose files are under `root`.
fn install_command(root: &Path) -> String {
    const OPENWRT_PACKAGES: &str = "nftables kmod-nft-queue kmod-nft-bridge";
    match ["etc/openwrt_release", "usr/bin/apk"].map(|file| root.join(file).exists()) {
        [true, true] => format!("apk -U add {OPENWRT_PACKAGES}"),
        [true, false] => format!("opkg update && opkg install {OPENWRT_PACKAGES}"),
        [false, _] => "apt install nftables iptables".into(),
    }
}

fn host_rules() -> Vec<Finding> {
    let policy = match HostPolicy::read() {
        Ok(policy) => policy,
        Err(error) => return vec![unknown("firewall", &error.to_string())],
    };
    let none_or =
        |is_there: bool, effect: &str| if is_there { Err(effect.into()) } else { Ok("none".into()) };
    let filtered = [
        (policy.filters_input, "comes in"),
        (policy.filters_output, "goes out"),
        (policy.filters_forwarding, "is forwarded"),
    ];
    let filtered: Vec<_> = filtered.into_iter().filter_map(|(is_so, what)| is_so.then_some(what)).collect();
    vec![
        finding(
            "firewall",
            none_or(
                !filtered.is_empty(),
                &format!("by default it drops what {}", filtered.join(" and what ")),
            ),
            "if the agents do not meet, let UDP port 7460 through, or a relay's --listen port",
        ),
        finding(
            "flow offloading",
            none_or(
                policy.offloads_flows,
                "forwarded flows bypass the firewall, and so cannot be repaired or marked",
            ),
            "leave the video out of the flowtable; on OpenWrt: uci set firewall.@defaults[0].flow_offloading=0",
        ),
        finding(
            "NAT",
            none_or(policy.has_nat, "this host rewrites addresses"),
            "agents meet through it; to pace or shed a flow whose source it changes, use nftables",
        ),
    ]
}

pub fn radios() -> Vec<Finding> {
    const REPORTS: &str = "nothing to fix; the loss comes from the repair agent's reports instead";
    let found = Nl80211::open().and_then(|mut wifi| Ok((wifi.radios()?, wifi)));
    let Some((radios, mut wifi)) = found.ok().filter(|(radios, _)| !radios.is_empty()) else {
        return vec![finding("radio", Err("this host has no Wi-Fi interface".into()), REPORTS)];
    };
    let examine = |radio: &airmend_linux::radio::Radio| {
        let check = format!("counters of {}", radio.name);
        let busiest = wifi
            .stations(radio.index)
            .unwrap_or_default()
            .into_iter()
            .max_by_key(|station| station.counters.packets);
        busiest.map_or_else(
            || unknown(&check, "no station is connected"),
            |station| finding(&check, counters(&station), REPORTS),
        )
    };
    radios.iter().map(examine).collect()
}

fn counters(station: &Station) -> Result<String, String> {
    let counters = station.counters;
    if let Some(fault) = counters.fault() {
        return Err(fault.to_string());
    }
    let kinds = match counters.retries {
        _ if counters.failed_includes_retries() => "retries, and failures that include them",
        Some(1..) => "retries and failures",
        _ => "failures, and so far no retries",
    };
    Ok(format!(
        "{kinds}; {}",
        if station.queue.is_some() { "the queue shows" } else { "the queue does not show" }
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_names_the_package_manager_that_the_host_has() {
        let root = tempfile::tempdir().unwrap();
        for (file, program) in
            [("etc/debian_version", "apt "), ("etc/openwrt_release", "opkg "), ("usr/bin/apk", "apk ")]
        {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, "").unwrap();
            assert!(install_command(root.path()).starts_with(program), "{file}");
        }
    }
}
