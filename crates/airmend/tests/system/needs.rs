//! What a test needs from the host. A test names each program, encoder and element, and is skipped without one.

use std::io::Write;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

/// Whether a test can run. If not it says why, or fails where `AIRMEND_TEST_ALL` is set, as it is in CI.
pub fn can_run(is_there: bool, need: &str) -> bool {
    if !is_there {
        assert!(std::env::var_os("AIRMEND_TEST_ALL").is_none(), "this test needs {need}");
        // Past the test runner's capture, so that the skip is seen.
        _ = writeln!(
            std::io::stderr(),
            "SKIPPED {}: it needs {need}",
            std::thread::current().name().unwrap_or("a test")
        );
    }
    is_there
}

/// Where on the path this program is.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path).map(|folder| folder.join(name)).find(|file| file.is_file())
}

pub fn have(programs: &[&str]) -> bool {
    programs.iter().all(|program| can_run(find_program(program).is_some(), program))
}

/// A container often has no IPv6, even on loopback.
pub fn have_ipv6() -> bool {
    can_run(UdpSocket::bind("[::1]:0").is_ok(), "IPv6 on loopback")
}

/// The loopback address of each family that the host has.
pub fn loopback_hosts() -> Vec<&'static str> {
    if have_ipv6() { vec!["127.0.0.1", "[::1]"] } else { vec!["127.0.0.1"] }
}

/// What a program prints, if it is there and succeeds.
fn output_of(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

/// ffmpeg with these encoders. Distributions leave out different ones.
pub fn have_ffmpeg(encoders: &[&str]) -> bool {
    // The newest option that the tests use.
    static HAS_FPS_MODE: LazyLock<bool> =
        LazyLock::new(|| output_of("ffmpeg", &["-h", "long"]).is_some_and(|help| help.contains("-fps_mode")));
    static ENCODERS: LazyLock<String> =
        LazyLock::new(|| output_of("ffmpeg", &["-encoders"]).unwrap_or_default());
    let is_listed =
        |encoder: &str| ENCODERS.lines().any(|line| line.split_whitespace().nth(1) == Some(encoder));
    have(&["ffmpeg"])
        && can_run(*HAS_FPS_MODE, "ffmpeg 5.1 or later")
        && encoders.iter().all(|encoder| can_run(is_listed(encoder), &format!("ffmpeg's encoder {encoder}")))
}

/// The encoder that these options of ffmpeg choose, such as `libx264` for `-c:v libx264 -g 15`.
pub fn encoder_in(options: &str) -> &str {
    options.split_whitespace().skip_while(|&word| word != "-c:v").nth(1).unwrap()
}

/// GStreamer with these elements. They come in several packages, of which a host may have any.
pub fn have_gstreamer(elements: &[&str]) -> bool {
    let exists = |element: &str| output_of("gst-inspect-1.0", &["--exists", element]).is_some();
    have(&["gst-launch-1.0", "gst-inspect-1.0"])
        && elements.iter().all(|element| can_run(exists(element), &format!("GStreamer's element {element}")))
}

/// The elements in a piece of a pipeline, such as `h264parse ! video/x-h264 ! rtph264pay mtu=600`.
pub fn elements_in(chain: &str) -> Vec<&str> {
    let is_caps = |name: &str| name.contains('/');
    chain.split('!').filter_map(|part| part.split_whitespace().next()).filter(|name| !is_caps(name)).collect()
}
