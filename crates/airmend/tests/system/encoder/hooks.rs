//! Orders as HTTP requests and as lines to a program, and hooks that fail.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::mpsc;

use super::{Camera, LossyPath};
use crate::harness::*;

/// A camera's web server, which gives this answer and shows the head of each request. One that says "OK" wants a login for
/// `/set`.
fn web_server(answer: &'static str) -> (SocketAddr, mpsc::Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let (shown, requests) = mpsc::channel();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map_while(Result::ok) {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
            let is_refused =
                answer.ends_with("OK") && head.contains("/set") && !head.contains("Authorization");
            _ = shown.send(head);
            _ = write!(stream, "{}\r\n\r\n", if is_refused { "HTTP/1.1 401 Unauthorized" } else { answer });
        }
    });
    (address, requests)
}

#[test]
fn one_url_sets_the_rate_and_another_asks_for_key_frames() {
    let path = LossyPath::start();
    let (server, requests) = web_server("HTTP/1.1 200 OK");
    let flags = format!(
        "{} -v --encoder http=http://root:s%40cret@{server}/set?video0.bitrate={{kbit}} --encoder http=http://{server}/idr",
        LossyPath::FLAGS
    );
    let (mut protect, entrance) = relay("protect", "127.0.0.1", path.entrance, &flags);

    let mut heads = std::collections::BTreeSet::new();
    Camera::new(socket("127.0.0.1").0, entrance).send_until("both URLs are asked for", |_| {
        heads.extend(requests.try_iter());
        heads.len() >= 3
    });
    let rest = "User-Agent: airmend\nConnection: close";
    let login = "Authorization: Basic cm9vdDpzQGNyZXQ=";
    assert_eq!(
        Vec::from_iter(heads),
        [
            format!("GET /idr HTTP/1.1\nHost: {server}\n{rest}"),
            format!("GET /set?video0.bitrate=1500 HTTP/1.1\nHost: {server}\n{login}\n{rest}"),
            format!("GET /set?video0.bitrate=1500 HTTP/1.1\nHost: {server}\n{rest}"),
        ]
    );
    assert_eq!(count(&parse(&protect.stop()), "encoder_failures"), 0);
    assert_eq!(protect.times_said("cret"), 0, "{:#?}", protect.log);
}

#[test]
fn a_camera_that_asks_for_digest_never_gets_the_password_in_the_clear() {
    let path = LossyPath::start();
    let challenge = "HTTP/1.1 401 Unauthorized\r\nWWW-Authenticate: Digest realm=\"camera\", nonce=\"7\"";
    let (server, requests) = web_server(challenge);
    let flags = format!("{} --encoder http=http://root:secret@{server}/set?rate={{kbit}}", LossyPath::FLAGS);
    let (_protect, entrance) = relay("protect", "127.0.0.1", path.entrance, &flags);

    let mut heads = Vec::new();
    Camera::new(socket("127.0.0.1").0, entrance).send_until("the order is tried again", |_| {
        heads.extend(requests.try_iter());
        heads.len() >= 3
    });
    assert!(!heads[0].contains("Authorization"), "{}", heads[0]);
    // MD5 of "MD5(root:camera:secret):7:MD5(GET:/set?rate=1500)", by RFC 2617.
    for head in &heads[1..] {
        assert!(
            head.contains("response=\"3299bc6c0292356a5ee2367cf7414fcf\"") && !head.contains("Basic"),
            "{head}"
        );
    }
}

#[test]
fn orders_go_on_when_the_camera_restarts_from_a_new_port() {
    let path = LossyPath::start();
    let (server, requests) = web_server("HTTP/1.1 200 OK");
    let flags = format!("{} --encoder http=http://{server}/idr", LossyPath::FLAGS);
    let (_protect, entrance) = relay("protect", "127.0.0.1", path.entrance, &flags);
    for start in ["the first start", "the second"] {
        // An order from before the restart may still be under way, so it takes several.
        let mut orders = 0;
        Camera::new(socket("127.0.0.1").0, entrance).send_until(start, |_| {
            orders += requests.try_iter().count();
            orders >= 3
        });
    }
}

#[test]
fn a_program_from_a_configuration_file_reads_lines_and_no_shell_sees_its_arguments() {
    let path = LossyPath::start();
    let folder = TempDir::new().unwrap();
    std::os::unix::fs::symlink(find_program("tee").expect("POSIX has tee"), folder.path().join("tee"))
        .unwrap();
    let lines = folder.path().join("$HOME; a *");
    let settings = format!(
        "[[protect]]\nlisten = '127.0.0.1:0'\nto = '{}'\nlatency = '20ms'\npolicy = 'none'\n\
         encoder = 'exec=./tee \"{}\"'\nmin-bitrate = '1.5Mbit'\nmax-bitrate = '1.5Mbit'\n",
        path.entrance,
        lines.display()
    );
    let file = folder.path().join("airmend.toml");
    std::fs::write(&file, settings).unwrap();
    let mut protect = Process::start(command(&format!("airmend run --json {}", file.display())));

    let read = || std::fs::read_to_string(&lines).unwrap_or_default();
    Camera::new(socket("127.0.0.1").0, protect.relay_address())
        .send_until("a key frame is asked for", |_| read().contains("keyframe"));
    // What the program prints must not get into the summary.
    assert_eq!(parse(&protect.stop())["flows"][0]["target_bps"], 1_500_000);
    let text = read();
    assert_eq!(text.lines().filter(|&line| line != "keyframe").collect::<Vec<_>>(), ["bitrate 1500000"]);
}

fn fails_and_is_named_once(control: &str, cause: &str) {
    let (player, screen) = socket("127.0.0.1");
    let mut line = command(&format!(
        "airmend protect --json --listen 127.0.0.1:0 --to {screen} --status 0 --max-bitrate 1Mbit"
    ));
    line.args(["--encoder", control]);
    let mut protect = Process::start(line);
    let mut camera = Camera::new(socket("127.0.0.1").0, protect.relay_address());
    let server = status_server(&mut protect);

    wait_until("it has failed twice", || {
        camera.send_frame();
        // Each packet passes while the hook is stuck.
        while receive(&player).0.get(8..12) != Some(b"ssrc") {}
        count(&get_status(server), "encoder_failures") >= 2
    });
    let error = &get_status(server)["flows"][0]["encoder_error"];
    assert!(error.as_str().unwrap().contains(cause), "{error}");
    assert!(get(server, "/").contains(cause));
    let metrics = get(server, "/metrics");
    assert!(metrics.lines().any(|line| line.starts_with("airmend_encoder_failing{") && line.ends_with(" 1")));
    protect.stop();
    let warnings = protect.log.iter().filter(|line| line.contains(cause) && line.contains("we keep trying"));
    assert_eq!(warnings.count(), 1, "{:#?}", protect.log);
}

#[test]
fn a_slow_or_dead_hook_holds_up_no_packet_and_is_named_once() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let (locked, _requests) = web_server("HTTP/1.0 401 Unauthorized");
    let (no_http, _requests) = web_server("RTSP/1.0 200 OK");
    let (_closed, closed) = socket_not_listening();
    let cases = [
        (format!("http=http://{}/{{bit}}", silent.local_addr().unwrap()), "no answer within 2s"),
        (format!("http=http://{locked}/{{bit}}"), "HTTP status 401"),
        (format!("http=http://{no_http}/{{bit}}"), "no HTTP answer"),
        (format!("rtcp={closed}"), "refused"),
        ("exec=false".into(), "it ended (exit status: 1)"),
        ("exec=sleep 60".into(), "has not read its input"),
    ];
    std::thread::scope(|scope| {
        for (control, cause) in &cases {
            scope.spawn(move || fails_and_is_named_once(control, cause));
        }
    });
}
