//! Measured loss and capacity, as tools write them and as spreadsheets save them.

use std::path::Path;
use std::time::Duration;

use airmend_sim::input::{InputError, read_capacity, read_loss};
use airmend_sim::{Capacity, Loss};

fn read<T>(text: &str, reader: impl Fn(&Path) -> Result<T, InputError>) -> Result<T, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    reader(file.path()).map_err(|error| error.to_string())
}

fn steps(steps: &[(u64, f64)], period: u64) -> Capacity {
    let steps: Vec<_> =
        steps.iter().map(|&(start, mbps)| (Duration::from_millis(start), mbps * 1e6)).collect();
    Capacity::from_steps(&steps, Duration::from_millis(period)).unwrap()
}

#[test]
fn a_capacity_reads_alike_however_it_was_saved() {
    let forms = [
        "0 8\n0.5 2.5\n1 0\n",
        "# seconds, Mbit/s\n#TODO!\n#N/A means no data\n#####\n0 8 # good\n#0.2 9\n0.5\t2.5\n1,0#gone\n",
        "0;8\n0,5;2,5\n1;0\n",
        ",0,8\n,0.5,2.5\n,1,0\n",
        "\"0,8\"\n\"0.5,2.5\"\n\"1,0\"\n",
        "0,8\n\"0,5\",\"2,5\"\n1,0\n",
        "#;rate;time\n0;8\n0,5;2,5\n1;0\n",
        "time,rate,note\n-,-,\n0,8,5\" dish\n0.5,2.5,\n1,0,\n",
        "Note,Time,\"Rate\n(kbit/s)\"\n\"a \"\"b\"\"\n0.2,9\",0,8000\n,0.5,2500\n,1,0\n",
        "a,b\n0,8\n0.5,2.5\n1,0\n",
        "Capacity trace\n0 8\n0.5 2.5\n1 0\n",
        "Throughput over time\n0 8\n0.5 2.5\n1 0\n",
        "seconds, Mbit/s\n0 8\n0.5 2.5\n1 0\n",
        "time\trate\n0\t\t8\n0.5\t2.5\n1\t\t0\n",
        "time,rate\n0;8\n0,5;2,5\n1;0\n",
        "sep=;\nOffice, floor 3;;\n2 May 2024;;\n;;\nTime;Throughput;\ns;Mbit/s;\n0;8;\n0,5;2,5;\n;;\n1;0;\n",
        "Throughput, time\nRate,Time\nkbit/s,ms\n8000,0\n2500,500\n0,1000\n",
        "Rate, time\nms,kbit/s\n\ntime (ms),rate (kbit/s)\n0,8000\n500,2500\n1000,0\n",
        "rate (kbit/s) time (ms)\n8000 0\n2500 500\n0 1000\n",
        "Note,RTT (ms),MB/s,Loss rate,Time (s)\n\"AP #3, near\",4,1,#DIV/0!,0\n,,0.3125,0,0.5\nfar,9,0,1,1\n",
        "#,time_ms,bytes,bits_per_second\n1,0,9,\"8,000,000\"\n2,500,9,\"2,500,000\"\n3,1000,0,0\n",
        "value;ms\n8;0\n2,5;500\n0;1 000\n",
        "x,y\n[ms],[Mbps]\n0,8\n500,2.5\n1000,0\n",
    ];
    let expected = steps(&[(0, 8.0), (500, 2.5), (1000, 0.0)], 1500);
    for form in forms {
        assert_eq!(read(form, read_capacity).as_ref(), Ok(&expected), "{form:?}");
    }
}

#[test]
fn a_mahimahi_trace_gives_a_full_packet_for_each_line() {
    let expected = steps(&[(0, 24.0), (1, 12.0), (2, 0.0), (4, 12.0)], 5);
    assert_eq!(read("7\n7\n8\n11\n", read_capacity), Ok(expected));
}

#[test]
fn a_wrong_or_ambiguous_capacity_is_named_with_its_line() {
    let cases = [
        ("0 8\n#DIV/0! 5\n2 8\n", "line 2: the time is '#DIV/0!', a spreadsheet's error"),
        ("0,8\n1,#N/A\n2,8\n", "line 2: the rate is '#N/A'"),
        ("#REF!;#REF!\n1;8\n2;8\n", "line 1: the time is '#REF!'"),
        ("time;rate\n#WERT!;8\n1;8\n", "line 2: the time is '#WERT!'"),
        ("time;rate\n0;8\n#ДЕЛ/0!;8\n", "line 3: the time is '#ДЕЛ/0!'"),
        ("time,rate\n0,8\n####,8\n", "line 3: the time is '####'"),
        ("time,rate,rssi\n0,8,60\n1,,60\n", "line 3: the rate is missing"),
        ("time,rate\nx,8\n1,8\n2,8\n", "line 2: the time 'x' is no number"),
        ("x,8\n1,8\n2,8\n", "line 1: the time 'x' is no number"),
        ("time,rate\n0,8\n1,2,5\n", "line 3: 3 cells where the header has 2"),
        ("time,rate\n0,8\n1,-8\n", "line 3: the rate '-8' is negative"),
        ("time,rate\n0,8\n1,8\nMean,8\n", "line 4: the time 'Mean' is no number"),
        ("time;kbit/s\n0;8,142\n1;9\n", "line 2: the rate '8,142' may be 8.142 or 8142"),
        ("time,up (Mbps),down (Mbps)\n0,1,2\n1,1,2\n", "line 1: both 'up (Mbps)' and 'down (Mbps)' may be"),
        ("time,rate (packets/s)\n0,1\n1,1\n", "line 1: 'rate (packets/s)' must be in a unit such as"),
        ("time,rate\ndays,Mbit/s\n0,1\n1,1\n", "line 1: 'time days' must be in a unit such as"),
        ("time;kbit/s\n0;8.142\n1;9\n", "line 2: the rate '8.142' may be 8.142 or 8142"),
        ("time,rate,note\n0,8,\"a\n1,8,b\n", "line 2: a quote is never closed"),
        ("Mbit/s\n7\n8\n", "line 2: write the seconds and then the Mbit/s"),
        ("0 1 8\n1 2 8\n", "line 1: write the seconds and then the Mbit/s"),
        ("8\n9\n7\n", "line 3: write the seconds and then the Mbit/s"),
        ("0 8\n0 9\n", "line 2: the time must rise"),
        ("0 0\n1 0\n", "its mean rate is under 1 kbit/s"),
        ("time,rate\n0,8\n", "it needs at least two samples"),
    ];
    for (text, message) in cases {
        let error = read(text, read_capacity).expect_err(text);
        assert!(error.starts_with(message), "{text:?}: {error}");
    }
}

#[test]
fn a_log_reads_alike_however_it_was_saved() {
    let forms = [
        "998\n999\n1001\n",
        "seq\n998;\n999;\n1001;\n",
        "998 41\n999 #N/A\n# a gap\n1001 40\n",
        "n,packets\n998,1\n999,1\n1001,1\n",
        "Sequence number RSSI\n998 41\n999 42\n1001 40\n",
        "seq,rssi\n998 141\n999 142\n1001 140\n",
        "seq,ack_seq\n998,1,extra\n999,2\n1001,3\n",
        "Run 3, receiver 2\n\nRSSI;Seq #;Note\ndBm;;\n-41;998;\n#DIV/0!;999;weak\n-40;1.001;\n",
        "Time,Packet number\n10:00:01,998\n10:00:02,999.0\n10:00:03,\"1,001\"\n",
        "Received\n998\n999\n\"1,001\"\n",
    ];
    let expected = vec![Loss::Replay([false, false, true, false].into())];
    for form in forms {
        assert_eq!(read(form, |path| read_loss(path, None)).as_ref(), Ok(&expected), "{form:?}");
    }
}

#[test]
fn a_failed_cell_in_a_log_is_no_lost_packet() {
    let cases = [
        ("1\n#DIV/0!\n3\n", "line 2: the sequence number is '#DIV/0!'"),
        ("seq\n#N/A\n3\n", "line 2: the sequence number is '#N/A'"),
        ("Err:502\n2\n3\n", "line 1: the sequence number is 'Err:502'"),
        ("rssi,seq\n40,1\n41,\"#VALUE!\"\n", "line 3: the sequence number is '#VALUE!'"),
        ("rssi,seq\n40,1\n41,\n", "line 3: the sequence number is missing"),
        ("1,40\n,41\n", "line 2: its first cell is empty"),
    ];
    for (text, message) in cases {
        let error = read(text, |path| read_loss(path, None)).expect_err(text);
        assert!(error.starts_with(message), "{text:?}: {error}");
    }
}

#[test]
fn the_output_of_ping_is_read_as_each_system_prints_it() {
    let linux = "PING a (192.0.2.1) 56(84) bytes of data.\n64 bytes from 192.0.2.1: icmp_seq=2 ttl=64 time=1.2 ms\n\
        From 192.0.2.9 icmp_seq=3 Destination Host Unreachable\n64 bytes from a (192.0.2.1): icmp_seq=4 ttl=64 time=2 ms\n\
        64 bytes from 192.0.2.1: icmp_seq=4 ttl=64 time=3 ms (DUP!)\n\n--- a ping statistics ---\n\
        5 packets transmitted, 2 received, 60% packet loss, time 4005ms\nrtt min/avg/max/mdev = 1.2/1.6/2.0/0.4 ms\n";
    let busybox = "PING a (192.0.2.1): 56 data bytes\n64 bytes from 192.0.2.1: seq=1 ttl=64 time=1.2 ms\n\
        64 bytes from 192.0.2.1: seq=3 ttl=64 time=1.2 ms\n5 packets transmitted, 2 packets received, 60% packet loss\n";
    let macos = "PING a (192.0.2.1): 56 data bytes\nRequest timeout for icmp_seq 0\n64 bytes from 192.0.2.1: icmp_seq=1 ttl=64\n\
        Request timeout for icmp_seq 2\n64 bytes from 192.0.2.1: icmp_seq=3 ttl=64 time=1 ms\nRequest timeout for icmp_seq 4\n";
    let windows = "\r\nPinging 192.0.2.1 with 32 bytes of data:\r\nRequest timed out.\r\nReply from 192.0.2.1: bytes=32 time<1ms TTL=64\r\n\
        Reply from 192.0.2.9: Destination host unreachable.\r\nReply from 192.0.2.1: bytes=32 time=3ms TTL=64\r\nRequest timed out.\r\n";
    let loss = |text: &str| read(text, |path| read_loss(path, None));
    for text in [linux, busybox, macos, windows, &linux.replace("5 packets ", "5\u{a0}packets\u{a0}")] {
        assert_eq!(loss(text), Ok(vec![Loss::Replay([true, false, true, false, true].into())]), "{text}");
    }
    let bare_lines: String =
        [7, 8, 10].map(|number| format!("[1700.5] 64 bytes from a: icmp_seq={number} ttl=64\n")).concat();
    assert_eq!(loss(&bare_lines), Ok(vec![Loss::Replay([false, false, true, false].into())]));
    assert!(loss(&linux.repeat(2)).unwrap_err().contains("more than one run"));
    assert!(loss("PING a (192.0.2.1) 56(84) bytes of data.\n").unwrap_err().contains("no answer"));
    assert!(read(linux, read_capacity).unwrap_err().contains("--replay"));
    assert!(loss(&"64 octets de a : temps=1\n".repeat(9)).unwrap_err().contains("keeps repeating"));
}

#[test]
fn the_output_of_iperf3_gives_a_loss_over_udp_and_a_capacity_over_tcp() {
    let head = "[ ID] Interval           Transfer     Bitrate         Jitter    Lost/Total Datagrams\n";
    let summary = "[  5]   0.00-2.00   sec   977 KBytes  4.00 Mbits/sec  0.000 ms  0/800 (0%)  sender\n\
        [  5]   0.00-2.04   sec   930 KBytes  3.73 Mbits/sec  0.021 ms  40/800 (5%)  receiver\n";
    let server = format!(
        "Accepted connection from 192.0.2.1, port 4\n{head}[  5]   0.00-1.00   sec   488 KBytes  4.00 Mbits/sec  0.020 ms  0/400 (0%)  \n\
         [  5]   1.00-2.00   sec   440 KBytes  3.60 Mbits/sec  0.020 ms  40/400 (10%)  \n- - - -\n{head}{summary}"
    );
    let client = format!("{head}[  5]   0.00-1.00   sec   488 KBytes  4.00 Mbits/sec  400  \n{summary}");
    let tcp = "[ ID] Interval           Transfer     Bitrate         Retr  Cwnd\n\
        [  5]   0.00-1.00   sec  1.00 MBytes  8.00 Mbits/sec    0    104 KBytes\n[  5]   1.00-2.00   sec   61 KBytes   500 Kbits/sec    3  9 KBytes\n\
        [  5]   0.00-2.00   sec  1.06 MBytes  4.25 Mbits/sec                  receiver\n";
    let loss = |text: &str| read(text, |path| read_loss(path, None));
    let [Loss::Cycle(cycle)] = &loss(&server).unwrap()[..] else { panic!("{:?}", loss(&server)) };
    assert_eq!([500, 1500].map(|at| cycle.at(Duration::from_millis(at)).rate), [0.0, 0.1]);
    assert_eq!(loss(&client), Ok(vec![Loss::Independent(0.05)]));
    assert_eq!(read(tcp, read_capacity), Ok(steps(&[(0, 8.0), (1000, 0.5)], 2000)));
    assert!(loss(tcp).unwrap_err().contains("--capacity"));
    assert!(read(&server, read_capacity).unwrap_err().contains("--replay"));
    assert!(loss(&server.repeat(2)).unwrap_err().contains("more than one run"));
    assert!(loss("{\n\t\"start\":\t{\n\t\t\"connected\":\t[{\n").unwrap_err().contains("without --json"));
}
