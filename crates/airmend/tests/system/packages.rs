//! What is shipped for Debian, OpenWrt and OpenIPC.

use crate::harness::*;

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging");

#[test]
fn debians_package_hides_the_settings_from_others_and_lets_the_service_reach_a_camera() {
    if !have(&["dpkg-statoverride"]) || !can_run(rustix::process::geteuid().is_root(), "root") {
        return;
    }
    // An upgrade, in a root of its own, on a host where `daemon` stands for the service's group.
    let script = format!(
        "mkdir -p etc/airmend var/lib/dpkg; install -m644 /dev/null etc/airmend/airmend.toml\n\
         getent() {{ :; }}; systemctl() {{ :; }}\n\
         dpkg-statoverride() {{ command dpkg-statoverride --root \"$PWD\" \"${{@/#airmend/daemon}}\"; }}\n\
         . {PACKAGING}/deb/postinst.sh configure\nstat -c '%U:%G %a' etc/airmend/airmend.toml"
    );
    assert_eq!(run_in(folder(&[("script", &script)]).path(), "bash script"), "root:daemon 640\n");

    let service = std::fs::read_to_string(format!("{PACKAGING}/deb/airmend.service")).unwrap();
    assert!(!service.contains("PrivateDevices") && service.contains("DeviceAllow=char-video4linux rw"));
}

#[test]
fn openwrts_packages_for_ath79_keep_the_settings_and_the_key() {
    if !have(&["python3", "tar"]) {
        return;
    }
    let big_endian_mips = "\x7fELF\x01\x02............\0\x08";
    let folder = folder(&[("program", big_endian_mips)]);
    let run = |line: &str| run_in(folder.path(), line);
    let packages = run(&format!("{PACKAGING}/openwrt/build.py mips_24kc --program program --output ."));
    let [ipk, apk] = packages.lines().collect::<Vec<_>>()[..] else { panic!("{packages}") };
    let mut for_another =
        command(&format!("{PACKAGING}/openwrt/build.py mipsel_24kc --program program --output ."));
    assert!(!for_another.current_dir(folder.path()).output().unwrap().status.success());
    run(&format!("tar -xf {ipk}"));
    assert!(run("tar -xOf control.tar.gz ./control").contains("Architecture: mips_24kc\n"));
    assert_eq!(run("tar -xOf control.tar.gz ./conffiles"), "/etc/config/airmend\n");
    assert!(run(&format!("tar -xOf {apk} .PKGINFO")).contains("arch = mips_24kc\n"));
    for (archive, root) in [("data.tar.gz", "./"), (apk, "")] {
        assert_eq!(run(&format!("tar -xOf {archive} {root}usr/bin/airmend")), big_endian_mips);
        assert_eq!(run(&format!("tar -xOf {archive} {root}lib/upgrade/keep.d/airmend")), "/etc/airmend/\n");
    }
}

#[test]
fn openwrts_service_takes_its_settings_from_uci() {
    let examples = std::fs::read_to_string(format!("{PACKAGING}/openwrt/airmend.config")).unwrap();
    let uci = examples.replace("#config", "config").replace("#\t", "")
        + "config protect\noption listen :5000\noption to 127.0.0.1:5002\noption repair_port 7470\noption pace 0\n\
           list encoder 'exec=echo \"$1\" \\n'\noption max_bitrate 4Mbit\n";
    // UCI's files are shell scripts, whose three commands call the service back.
    let script = format!(
        "config() {{ config_cb \"$@\"; }}; option() {{ option_cb \"$@\"; }}; list() {{ list_cb \"$@\"; }}\n\
         config_load() {{ . ./uci; config_cb; }}\n. {PACKAGING}/openwrt/airmend.init\nprint_settings | tee airmend.toml"
    );
    let folder = folder(&[("uci", &uci), ("script", &script)]);
    let settings = run_in(folder.path(), "sh script");
    assert!(settings.contains(r#""exec=echo \"$1\" \\n""#) && settings.contains("shed = true"), "{settings}");
    assert!(!settings.contains("pace"), "{settings}");
    assert_eq!(parse(&run_in(folder.path(), "airmend check --json airmend.toml"))["agents"], 3);
}

#[test]
fn openipcs_settings_open() {
    assert_eq!(parse(&run(&format!("airmend check --json {PACKAGING}/openipc/airmend.toml")))["agents"], 1);
}
