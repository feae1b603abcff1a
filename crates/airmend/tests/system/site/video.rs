//! ffmpeg on a site's camera and stations. The camera loops its clip, so a test takes as long as it needs.

use std::fs;

use super::Site;
use crate::harness::*;

/// The frames from one key frame to the next.
pub const GOP: usize = 30;

const PRINT_HASHES: &str = "-fps_mode passthrough -flush_packets 1 -f framemd5";

pub struct LiveVideo<'a> {
    site: &'a Site,
    stations: &'a [&'a str],
    port: u16,
    /// The hash of each frame of the clip.
    clip: Vec<String>,
    _programs: Vec<Process>,
}

impl<'a> LiveVideo<'a> {
    /// Starts a player on each station, and then the camera, which sends to port 5004 in `rtp` or `mpegts`.
    pub fn start(site: &'a Site, format: &str, to: &str, stations: &'a [&'a str]) -> Self {
        Self::on_port(site, format, (to, 5004), stations)
    }

    /// The same on any port, so that a site can have several.
    pub fn on_port(site: &'a Site, format: &str, (to, port): (&str, u16), stations: &'a [&'a str]) -> Self {
        let folder = site.folder.path();
        let encoder = format!(
            "-c:v libx264 -preset veryfast -b:v 1M -x264-params keyint={GOP}:scenecut=0:bframes=0:repeat-headers=1"
        );
        if !folder.join("clip.mp4").exists() {
            make_clip(folder, "clip.mp4", 2 * GOP, &encoder);
        }
        let clip = frame_hashes(&run_in(folder, &format!("ffmpeg -v error -i clip.mp4 {PRINT_HASHES} -")));

        let (input, output) = if format == "rtp" {
            let family = if to.contains(':') { 6 } else { 4 };
            let host = to.trim_matches(['[', ']']);
            let description =
                format!("v=0\nc=IN IP{family} {host}\nm=video {port} RTP/AVP 96\na=rtpmap:96 H264/90000\n");
            fs::write(folder.join("clip.sdp"), description).unwrap();
            (
                format!(
                    "-protocol_whitelist file,udp,rtp -listen_timeout {} -i clip.sdp",
                    PATIENCE.as_secs()
                ),
                format!("-f rtp rtp://{to}:{port}?pkt_size=1400"),
            )
        } else {
            (format!("-f mpegts -i udp://{to}:{port}"), format!("-f mpegts udp://{to}:{port}?pkt_size=1316"))
        };

        let mut programs = Vec::new();
        for station in stations {
            let line = format!(
                "ffmpeg -v quiet -threads 1 -analyzeduration 200k {input} {PRINT_HASHES} {station}-{port}.md5"
            );
            let player = Process::start(site.command(station, &line));
            wait_until("the player is in its namespace", || {
                fs::read_to_string(format!("/proc/{}/comm", player.id())).is_ok_and(|name| name == "ffmpeg\n")
            });
            player.wait_for_port(port);
            programs.push(player);
        }
        let line = format!("ffmpeg -v error -re -stream_loop -1 -i clip.mp4 -c copy {output}");
        programs.push(Process::start(site.command("cam", &line)));
        Self { site, stations, port, clip, _programs: programs }
    }

    /// The hash of each frame that a station has shown.
    pub fn shown(&self, station: &str) -> Vec<String> {
        let text = fs::read_to_string(self.site.folder.path().join(format!("{station}-{}.md5", self.port)))
            .unwrap_or_default();
        let (whole_lines, _) = text.rsplit_once('\n').unwrap_or_default();
        frame_hashes(whole_lines)
    }

    /// Waits until each station has shown this many frames more.
    pub fn wait_for_frames(&self, count: usize) {
        let goals: Vec<_> = self.stations.iter().map(|station| self.shown(station).len() + count).collect();
        for (station, goal) in self.stations.iter().zip(goals) {
            wait_until(&format!("{station} has shown {goal} frames"), || self.shown(station).len() >= goal);
        }
    }

    /// Whether a station has shown every frame so far, undamaged.
    pub fn is_exact(&self, station: &str) -> bool {
        self.follows_clip(&self.shown(station))
    }

    /// Whether a station, after its first `skip` frames, has shown `len` in a row undamaged.
    pub fn has_exact_run(&self, station: &str, skip: usize, len: usize) -> bool {
        self.shown(station)[skip..].windows(len).any(|frames| self.follows_clip(frames))
    }

    fn follows_clip(&self, frames: &[String]) -> bool {
        !frames.is_empty() && frames.iter().zip(self.clip.iter().cycle()).all(|(shown, sent)| shown == sent)
    }
}
