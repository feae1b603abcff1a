//! `sim`, as a user runs it.

use std::fs;

use crate::harness::*;

fn figure(row: &Value, key: &str) -> f64 {
    row[key].as_f64().unwrap_or_else(|| panic!("no {key} in {row}"))
}

#[test]
fn the_output_is_the_same_on_any_number_of_threads() {
    let sim = |flags: &str| {
        run(&format!("airmend sim --json --seconds 3 --sweep loss=1%,9% --seeds 3 --tcp 1 {flags}"))
    };
    assert_eq!(sim("--threads 1"), sim("--threads 5"));
    assert_ne!(sim(""), sim("--seed 9"));
}

#[test]
fn every_policy_runs_and_helps() {
    let names: Vec<_> =
        airmend_core::Scheme::ALL.iter().map(|scheme| scheme.name()).filter(|&name| name != "none").collect();
    let rows = parse(&run(&format!(
        "airmend sim --json --loss 0.5 --attempts 4 --gop IBBPBBPBB --latency 1s --max-overhead 500% --policy none,{}",
        names.join(",")
    )));
    assert_eq!(rows[0]["byte_overhead"], 0.0);
    assert_eq!(rows[0].get("psnr_db"), Some(&Value::Null));
    for row in &rows.as_array().unwrap()[1..] {
        assert!(figure(row, "residual_loss") < figure(&rows[0], "residual_loss"), "{row}");
    }
}

#[test]
fn the_papers_further_experiments_run_and_blocks_of_twelve_take_the_least_repair() {
    for name in ["feng-delay", "nafaa-bursts", "shih-length"] {
        let rows = parse(&run(&format!("airmend sim --json --experiment {name} --seconds 2 --seeds 1")));
        assert!((0.0..=1.0).contains(&number(&rows[0]["utilisation"])), "{rows}");
    }
    let rows = parse(&run("airmend sim --json --experiment harun-blocks --seeds 2"));
    assert!(number(&rows[2]["repair_packets"]) < number(&rows[0]["repair_packets"]), "{rows}");
}

#[test]
fn heavy_loss_on_a_busy_radio_is_taken_for_no_policer_and_leaves_nearly_every_frame() {
    let cell = "--phy b --bitrate 700kbit --latency 200ms --playout 4s --max-overhead 1000% --policy auto --seeds 6 --seconds 40";
    for link in ["--loss 50%", "--loss 30% --background 2Mbit --stations 5"] {
        let rows = parse(&run(&format!("airmend sim --json {cell} {link}")));
        assert!(number(&rows[0]["decodable_frames"]) > 0.97, "{link}: {rows}");
    }
}

#[test]
fn every_experiment_runs_with_its_papers_figures() {
    for name in ["lin", "feng", "harun", "nafaa", "shih"] {
        let copy = folder(&[(
            "copy.toml",
            &run(&format!("airmend sim --experiment {name} --print-scenario")).replace('\n', "\r\n"),
        )]);
        let text = run(&format!("airmend sim --experiment {name} --seconds 2 --seeds 1"));
        assert_eq!(text, run_in(copy.path(), "airmend sim --scenario copy.toml --seconds 2 --seeds 1"));
        assert!(
            text.contains("auto") && text.contains("no overhead cap") && text.contains("paper"),
            "{text}"
        );
    }
}

#[test]
fn lins_three_loads_give_his_queues_and_repair() {
    let rows = parse(&run("airmend sim --json --experiment lin --policy ered"));
    let loads: Vec<_> =
        rows.as_array().unwrap().iter().filter(|row| row["paper"]["mean_queue"].is_number()).collect();
    assert_eq!(loads.len(), 3);
    for row in loads {
        for (key, error) in [("mean_queue", 2.5), ("repair_per_block", 0.9)] {
            assert!((figure(row, key) - figure(&row["paper"], key)).abs() < error, "{key}: {row}");
        }
    }
}

#[test]
fn it_agrees_with_real_agents_through_link() {
    let flags = "--json --loss 20% --seconds 8";
    let simulated = parse(&run(&format!("airmend sim {flags} --policy none,sfec --no-counters")));
    let tolerances = [(0, "residual_loss", 0.03), (1, "residual_loss", 0.03), (1, "byte_overhead", 0.06)];
    // The demo counts a late packet as lost, so a busy machine adds loss. A fault would show in every run.
    wait_until(&format!("a run agrees with {simulated}"), || {
        let real = parse(&run(&format!("airmend demo {flags} --policy sfec")));
        eprintln!("{real}");
        tolerances
            .iter()
            .all(|&(row, key, error)| (figure(&real[row], key) - figure(&simulated[row], key)).abs() < error)
    });
}

#[test]
fn a_mistake_is_refused_with_its_line_and_cause() {
    let more_points_than_a_word_holds: String =
        (0..70).map(|key| format!("sweep.k{key} = [1, 2]\n")).collect();
    let cases = [
        (&more_points_than_a_word_holds[..], "line 1: there is no setting 'k0'"),
        ("loss = 0.1\n\nlatncy = \"1s\"", "line 3: there is no setting 'latncy'; did you mean 'latency'?"),
        ("seeds = 2\nlatency = 100ms", "line 2: "),
        ("seeds = 2\nloss = \"150%\"", "line 2: invalid value '150%'"),
        ("seeds = 2\n[[case]]\nqueue = 0", "line 3: queue must be from 1"),
        ("phy = \"b\"\n[sweep]\nrate = [\"2Mbit\", \"54Mbit\"]", "line 3: rate must be at most"),
        ("loss = 0.9\nburst = 2", "line 2: burst is too short"),
        ("seeds = 2\nstall = \"2s/2s\"", "line 2: stall must last from 1ms to 90% of its period"),
        ("seeds = 2\noutage = \"400ms\"", "line 2: invalid value '400ms'"),
        ("seeds = 2\none-way = \"yes\"", "line 2: 'one-way' is true or false"),
        ("seeds = 2\n[link]\nloss = 0.1", "line 2: 'link' is no section"),
        ("sweep.loss = [0.1, 0.2]\npaper.ered.ssim = [1]", "line 2: write 2 numbers"),
    ];
    for (text, words) in cases {
        let output = command("airmend sim --scenario s.toml")
            .current_dir(folder(&[("s.toml", text)]).path())
            .output()
            .unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
    }
}

#[test]
fn measured_loss_and_capacity_are_replayed() {
    let log = |step: usize| {
        (65_000..66_000)
            .filter(|number| number % step != 1)
            .map(|number| format!("{} 20\n", number % 65_536))
            .collect::<String>()
    };
    let files = folder(&[("slow.txt", "seconds;Mbit/s\n0;0,5\n1;0,5\n")]);
    fs::create_dir(files.path().join("room")).unwrap();
    for (name, text) in [("room/a", log(10)), ("room/b", log(5))] {
        fs::write(files.path().join(name), text).unwrap();
    }
    let lost = |flags: &str| {
        figure(
            &parse(&run_in(
                files.path(),
                &format!("airmend sim --json --policy none --bitrate 1Mbit {flags}"),
            ))[0],
            "residual_loss",
        )
    };
    for (flags, share) in [
        ("--replay room/a", 0.1),
        ("--replay room", 0.15),
        // A frame's first packets take the free places, and are full ones: 52 of the 119 a second.
        ("--capacity slow.txt --queue 50 --playout 5s", 0.56),
    ] {
        assert!((lost(flags) - share).abs() < 0.03, "{flags}: {}", lost(flags));
    }
}

#[test]
fn a_log_is_never_read_from_the_wrong_column() {
    let replay = |text: &str| {
        let files = folder(&[("log.csv", text)]);
        let mut sim = command("airmend sim --json --policy none --seconds 2 --replay log.csv");
        let output = sim.current_dir(files.path()).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    for (text, cause) in [
        ("seq\n2\n#DIV/0!\n5\n", "line 3: the sequence number is '#DIV/0!'"),
        ("seq,rssi\n2,7\n,7\n5,7\n", "line 3: the sequence number is missing"),
        ("n/a,7\n3,7\n5,7\n", "line 1: 'n/a' is no sequence number"),
        ("2,7\n3.5,7\n", "line 2: '3.5' is no sequence number"),
    ] {
        assert!(replay(text).contains(cause), "{text}: {}", replay(text));
    }
    for text in
        ["RTP sequence,rssi\n2.0,7\n3E+00,7\n5,7\n", ",seq\n,2\n,3\n,5\n", "rssi,seq\n7,2\n7,3\n7,5\n"]
    {
        assert!((figure(&parse(&replay(text))[0], "residual_loss") - 0.25).abs() < 0.01, "{text}");
    }
}

#[test]
fn a_swept_condition_is_a_range_and_no_frames_have_no_delay() {
    let text = run("airmend sim --policy none --seconds 1 --sweep latency=50ms,100ms,200ms");
    assert!(text.contains("latency 50ms to 200ms,"), "{text}");
    let rows = parse(&run("airmend sim --json --policy none --seconds 1 --sweep bit-errors=0,0.5"));
    assert!(
        figure(&rows[0], "frame_delay_ms") > 0.0 && rows[1].get("frame_delay_ms") == Some(&Value::Null),
        "{rows}"
    );
}

#[test]
fn a_report_shows_real_pictures_and_keeps_names_as_text() {
    if !have_ffmpeg(&["libx264"]) || !have(&["ffprobe"]) {
        return;
    }
    let files = folder(&[(
        "s.toml",
        "title = '<script>x</script>'\nname = '=1+1,\"a\"'\nvideo = 'clip.mp4'\nloss = 0.1",
    )]);
    make_clip(files.path(), "clip.mp4", 90, "-c:v libx264 -g 15");
    let csv = run_in(files.path(), "airmend sim --scenario s.toml --policy none,auto --csv --report r.html");
    assert!(csv.lines().nth(1).unwrap().starts_with("none,\"'=1+1,\"\"a\"\"\","), "{csv}");
    let page = fs::read_to_string(files.path().join("r.html")).unwrap();
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script") && !page.contains("http"));
    assert_eq!(page.matches("data:image/jpeg").count(), 2);
    let rows =
        parse(&run_in(files.path(), "airmend sim --scenario s.toml --policy none,more-retries --json"));
    assert!(figure(&rows[0], "psnr_db") < 35.0 && figure(&rows[1], "psnr_db") == 50.0, "{rows}");
}

#[test]
fn the_text_and_the_page_open_with_a_verdict() {
    let files = folder(&[]);
    for (flags, sentences) in [
        ("--loss 5% --seeds 3", &["airmend helps on this link. With --policy auto, 100.0%"][..]),
        (
            "--outage 400ms/2s --gop IPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPPP --max-wait 2s",
            &["airmend helps", "--max-wait 2s"],
        ),
        ("--tcp 4 --attempts 7 --rate 11Mbit --queue 1000", &["--dscp af41"]),
        ("--phy ax --dtim 1", &["airmend is not needed on this link."]),
        ("--loss 5% --format rist", &["airmend helps on this link. With --format rist --latency 1s, 100.0%"]),
        ("--sweep loss=0,10%", &["airmend helps at loss = 10%. airmend is not needed at loss = 0"]),
        ("--receivers 5 --dtim 3 --loss 3%", &["the DTIM beacon", "into unicast does better"]),
    ] {
        let text = run_in(files.path(), &format!("airmend sim --seconds 5 --report r.html {flags}"));
        let opening = text.split("\n\n").next().unwrap().replace('\n', " ");
        assert!(sentences.iter().all(|sentence| opening.contains(sentence)), "{flags}: {opening}");
        let page = fs::read_to_string(files.path().join("r.html")).unwrap();
        assert!(
            page.contains(&opening) && page.contains("<dt>auto</dt>") && page.contains("<dt>airtime</dt>")
        );
    }
}

#[test]
fn ldpc_mends_with_real_bytes_and_less_well_than_reed_solomon_in_small_blocks() {
    let lost = |code: &str| {
        let flags =
            "--json --seconds 10 --loss 8% --policy sfec --block 16 --repair 4 --latency 1s --playout 3s";
        figure(&parse(&run(&format!("airmend sim {flags} {code}")))[0], "residual_loss")
    };
    let [reed_solomon, ldpc] = ["", "--code ldpc"].map(lost);
    assert!(reed_solomon < ldpc && ldpc < 0.05, "{reed_solomon} and {ldpc}");
}

#[test]
fn psnr_against_the_original_counts_the_encoders_own_damage() {
    if !have_ffmpeg(&["libx264", "mpeg4"]) || !have(&["ffprobe"]) {
        return;
    }
    let files = folder(&[]);
    make_clip(files.path(), "original.mp4", 30, "-c:v libx264 -qp 0");
    run_in(files.path(), "ffmpeg -v error -i original.mp4 -c:v mpeg4 -q:v 10 clip.mp4");
    let line = "airmend sim --json --policy none --video clip.mp4 --original original.mp4";
    let psnr = figure(&parse(&run_in(files.path(), line))[0], "psnr_db");
    assert!((30.0..45.0).contains(&psnr), "{psnr}");
}

#[test]
fn plan_gives_fengs_repair() {
    assert_eq!(
        parse(&run("airmend plan --json --policy only-pfr --loss 0.3"))["repair"],
        json!({"I": 15, "P": 4, "B": 1})
    );
}
