//! Starts processes and waits for what they say and do.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc;
pub use std::time::{Duration, Instant};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
pub use serde_json::{Value, json};
pub use tempfile::TempDir;

pub use crate::needs::*;

pub const AIRMEND: &str = env!("CARGO_BIN_EXE_airmend");

/// How long anything may take before a test fails. Nothing waits this long when all is well.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A command line, cut at white space. `airmend` is the binary under test.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace().map(|word| if word == "airmend" { AIRMEND } else { word });
    let mut command = Command::new(words.next().unwrap());
    command.args(words).stdin(Stdio::null());
    command
}

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub fn run_in(folder: &Path, line: &str) -> String {
    let Output { status, stdout, stderr } = command(line).current_dir(folder).output().unwrap();
    assert!(status.success(), "{line}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

#[track_caller]
pub fn run(line: &str) -> String {
    run_in(&std::env::temp_dir(), line)
}

/// A new folder with these files, each as a name and a text.
pub fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, text) in files {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

pub fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error} in {text}"))
}

/// A value that must be a number. Compared as an `Option`, a missing key would pass for less than anything.
#[track_caller]
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// One of the counts of the first flow in an agent's status.
#[track_caller]
pub fn count(status: &Value, key: &str) -> u64 {
    status["flows"][0]["counts"][key].as_u64().unwrap_or_else(|| panic!("no count of {key} in {status}"))
}

/// Waits for a state that sends no event of its own.
#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_so() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A running program. It is killed when dropped.
pub struct Process {
    child: Child,
    lines: mpsc::Receiver<String>,
    /// What it has written to standard error, as far as that has been read.
    pub log: Vec<String>,
    output: Option<std::thread::JoinHandle<Vec<u8>>>,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let errors = BufReader::new(child.stderr.take().unwrap());
        let mut output = child.stdout.take().unwrap();
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            for line in errors.split(b'\n').map_while(Result::ok) {
                _ = sender.send(String::from_utf8_lossy(&line).into_owned());
            }
        });
        let output = std::thread::spawn(move || {
            let mut bytes = Vec::new();
            _ = output.read_to_end(&mut bytes);
            bytes
        });
        Self { child, lines, log: Vec::new(), output: Some(output) }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Whether it has logged these words by now.
    pub fn has_said(&mut self, words: &str) -> bool {
        self.log.extend(self.lines.try_iter());
        self.log.iter().any(|line| line.contains(words))
    }

    /// How many lines with these words it has logged. Only once it has finished is that all of them.
    pub fn times_said(&self, words: &str) -> usize {
        self.log.iter().filter(|line| line.contains(words)).count()
    }

    /// The address that a relay listens on, once it has started.
    #[track_caller]
    pub fn relay_address(&mut self) -> SocketAddr {
        self.wait_for(" -> ").split_whitespace().find_map(|word| word.parse().ok()).unwrap()
    }

    /// The first line with these words, once it comes.
    #[track_caller]
    pub fn wait_for(&mut self, words: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        while !self.has_said(words) {
            let line = self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now()));
            self.log.push(line.unwrap_or_else(|_| panic!("it never said '{words}', only {:#?}", self.log)));
        }
        self.log.iter().find(|line| line.contains(words)).unwrap().clone()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for its end, and returns its standard output.
    #[track_caller]
    pub fn finish(&mut self) -> String {
        wait_until("a process ends", || self.has_ended());
        self.log.extend(self.lines.iter());
        String::from_utf8_lossy(&self.output.take().unwrap().join().unwrap()).into_owned()
    }

    /// Asks it to end, which it must do cleanly.
    #[track_caller]
    pub fn stop(&mut self) -> String {
        self.signal(Signal::TERM);
        let output = self.finish();
        assert!(self.child.wait().unwrap().success(), "{:#?}", self.log);
        output
    }

    /// Waits until it, or anything in its network namespace, has bound this UDP port.
    pub fn wait_for_port(&self, port: u16) {
        wait_until("a port is bound", || is_bound(self.id(), port));
    }
}

/// Whether this UDP port is bound in the network namespace of a process.
fn is_bound(process: u32, port: u16) -> bool {
    let suffix = format!(":{port:04X}");
    ["udp", "udp6"].iter().any(|table| {
        let text = std::fs::read_to_string(format!("/proc/{process}/net/{table}")).unwrap_or_default();
        text.lines().filter_map(|line| line.split_whitespace().nth(1)).any(|local| local.ends_with(&suffix))
    })
}

impl Drop for Process {
    fn drop(&mut self) {
        // An agent's log and its last status most often say why a test has failed.
        if std::thread::panicking() && self.output.is_some() && !self.has_ended() {
            self.signal(Signal::TERM);
            self.log.extend(
                std::iter::from_fn(|| self.lines.recv_timeout(Duration::from_secs(2)).ok()).take(100),
            );
            _ = self.child.kill();
            let output = self.output.take().and_then(|output| output.join().ok()).unwrap_or_default();
            let status = String::from_utf8_lossy(&output).split_whitespace().collect::<Vec<_>>().join(" ");
            println!("{:#?}\n{status}", self.log);
        }
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Starts a relay on a free port of `host`, and returns it with its address.
pub fn relay(role: &str, host: &str, to: impl std::fmt::Display, flags: &str) -> (Process, SocketAddr) {
    relay_of(AIRMEND, role, host, to, flags)
}

/// As [`relay`], from another binary.
pub fn relay_of(
    program: &str,
    role: &str,
    host: &str,
    to: impl std::fmt::Display,
    flags: &str,
) -> (Process, SocketAddr) {
    let mut process =
        Process::start(command(&format!("{program} {role} --json --listen {host}:0 --to {to} {flags}")));
    let address = process.relay_address();
    (process, address)
}

pub fn socket(host: &str) -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind(format!("{host}:0")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

pub fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 65_536];
    let (len, from) = socket.recv_from(&mut buffer).unwrap();
    (buffer[..len].to_vec(), from)
}

/// All that has arrived by now, each with its sender.
pub fn receive_pending(socket: &UdpSocket) -> Vec<(Vec<u8>, SocketAddr)> {
    let mut buffer = vec![0; 65_536];
    let mut datagrams = Vec::new();
    socket.set_nonblocking(true).unwrap();
    while let Ok((len, from)) = socket.recv_from(&mut buffer) {
        datagrams.push((buffer[..len].to_vec(), from));
    }
    socket.set_nonblocking(false).unwrap();
    datagrams
}

/// The address of the status server of an agent that was started with `--status`.
pub fn status_server(agent: &mut Process) -> SocketAddr {
    agent.wait_for("http://").rsplit("http://").next().unwrap().parse().unwrap()
}

/// The whole response to an HTTP request with this method and path.
pub fn request(server: SocketAddr, line: &str) -> std::io::Result<String> {
    let mut stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{line} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    Ok(response)
}

/// The body at this path, or nothing if the server does not answer.
pub fn get(server: SocketAddr, path: &str) -> String {
    let response = request(server, &format!("GET {path}")).unwrap_or_default();
    let (_head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
    body.into()
}

pub fn get_status(server: SocketAddr) -> Value {
    parse(&get(server, "/status.json"))
}

/// Whether the agents with these statuses have heard each other.
pub fn have_met(protect: &Value, repair: &Value) -> bool {
    protect["flows"][0]["round_trip_ms"].is_number() && repair["flows"][0]["peers"] == 1
}

/// Switches on the examples in a configuration file. Unlike its prose, they have no space after the `#`.
pub fn uncomment_settings(text: &str) -> String {
    text.replace("\n#", "\n").replace("\n ", "\n# ")
}

/// The first of `count` free UDP ports in a row, for programs that cannot choose their own.
///
/// They lie below the range that the kernel hands out. A TCP socket on the first reserves them until this process
/// ends, so that no two tests get the same, even in different runs. They are never bound on trial: a child that
/// another test is starting would hold such a socket for a moment after it was closed.
pub fn free_ports(count: u16) -> u16 {
    const BLOCK: u16 = 8;
    assert!(count <= BLOCK);
    for first in (10_000..30_000).step_by(BLOCK.into()) {
        if let Ok(reservation) = TcpListener::bind(("127.0.0.1", first))
            && !(first..first + count).any(|port| is_bound(std::process::id(), port))
        {
            std::mem::forget(reservation);
            return first;
        }
    }
    panic!("no ports are free");
}

/// A socket that refuses every datagram, as a closed port does, until [`start_listening`].
pub fn socket_not_listening() -> (UdpSocket, SocketAddr) {
    // A socket that is connected elsewhere refuses everyone else. It keeps its port later only if that was named.
    let address = SocketAddr::from(([127, 0, 0, 1], free_ports(2)));
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect((address.ip(), address.port() + 1)).unwrap();
    (socket, address)
}

pub fn start_listening(socket: &UdpSocket) {
    rustix::net::connect_unspec(socket).unwrap();
}

/// Makes a key in this folder, and returns the flag that names it.
pub fn key_flag(folder: &TempDir, name: &str) -> String {
    let file = folder.path().join(name);
    std::fs::write(&file, run("airmend keygen")).unwrap();
    format!("--key-file {}", file.display())
}

/// All that a sender sends to a socket of ours, whose port stands for `PORT` in its command line.
pub fn record(folder: &Path, line: &str) -> Vec<Vec<u8>> {
    let (socket, address) = socket("127.0.0.1");
    let reader = std::thread::spawn(move || {
        std::iter::repeat_with(|| receive(&socket).0).take_while(|bytes| bytes != b"end").collect()
    });
    run_in(folder, &line.replace("PORT", &address.port().to_string()));
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"end", address).unwrap();
    reader.join().unwrap()
}

/// Writes a capture in which these datagrams go to this port.
pub fn write_capture(folder: &Path, name: &str, datagrams: &[Vec<u8>], port: u16) {
    let dump = |datagram: &Vec<u8>| {
        datagram.iter().fold("0000".to_owned(), |line, byte| format!("{line} {byte:02x}")) + "\n"
    };
    std::fs::write(folder.join("dump"), datagrams.iter().map(dump).collect::<String>()).unwrap();
    run_in(folder, &format!("text2pcap -q -u 5000,{port} dump {name}"));
}

/// Encodes a moving test pattern at 30 frames a second.
pub fn make_clip(folder: &Path, name: &str, frames: usize, encoder: &str) {
    run_in(
        folder,
        &format!(
            "ffmpeg -v error -f lavfi -i testsrc2=size=320x240:rate=30 -frames:v {frames} -pix_fmt yuv420p {encoder} {name}"
        ),
    );
}

/// The hash of each frame in ffmpeg's `framemd5` output.
pub fn frame_hashes(output: &str) -> Vec<String> {
    output
        .lines()
        .filter(|line| !line.starts_with('#'))
        .filter_map(|line| Some(line.split(',').nth(5)?.trim().to_string()))
        .collect()
}

pub fn rtp(sequence: u16, len: usize) -> Vec<u8> {
    [&[0x80, 96], &sequence.to_be_bytes()[..], &[0; 4], b"ssrc", &vec![sequence as u8; len]].concat()
}

/// The sequence number of an RTP packet.
pub fn sequence_of(packet: &[u8]) -> u16 {
    u16::from_be_bytes([packet[2], packet[3]])
}

/// The NAL header and the start of the slice header of each kind of H.264 frame.
pub const H264_KEY_SLICE: [u8; 2] = [0x65, 0x88];
pub const H264_REFERENCE_SLICE: [u8; 2] = [0x41, 0x9a];
pub const H264_DISPOSABLE_SLICE: [u8; 2] = [0x01, 0x9e];

/// An RTP packet that holds a whole H.264 frame of a video at 30 frames a second.
pub fn h264_frame(sequence: u16, slice: [u8; 2]) -> Vec<u8> {
    let timestamp = 3000 * u32::from(sequence);
    [&[0x80, 0xe0], &sequence.to_be_bytes()[..], &timestamp.to_be_bytes(), b"ssrc", &slice, &[7; 100]]
        .concat()
}
