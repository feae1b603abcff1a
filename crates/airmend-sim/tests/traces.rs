//! Frame traces, as tools write them and as people save them.

use std::time::Duration;

use airmend_media::FrameType::{B, I, P};
use airmend_sim::FrameTrace;
use airmend_sim::input::{InputError, Lines, Trace, read_trace};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const CLEAN: [(&str, &str); 5] = [
    ("EvalVid", "1\tH\t12038\t12\t0.000\n2\tP\t895\t1\t0.040\n3\tB\t77\t1\t0.080\n"),
    ("LTE-Sim", "1\tI\t0\t12038\n2\t P\t40\t895\n3\t B\t80\t77\n \n"),
    (
        "Arizona State",
        "# Frame  Time [ms]  Type  Size [Bit]  PSNR-Y [dB]\n0\t0.00\tIDR\t96304\t53.1\n2\t80.00\tP\t7160\t51.8\n1\t40.00\tB\t616\t50.5\n",
    ),
    ("CSV", "Size (bytes)\tTime\tFrame type\n12038\t0.0\tI\n895\t0.04\tP\n77\t0.08\tB\n"),
    // Display order.
    ("CSV", "time_ms\tpict_type\tbits\n0\tI\t96304\n40\tB\t616\n80\tP\t7160\n"),
];

fn read(bytes: &[u8]) -> Result<Trace, InputError> {
    read_trace(Lines::new(bytes))
}

fn saved_forms(clean: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let quoted: String = clean
        .lines()
        .map(|line| format!("\"{}\"\n", line.replace('.', ",").replace('\t', "\",\"")))
        .collect();
    let texts = [
        clean.into(),
        clean.trim_end().into(),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r"),
        format!("\u{feff}{clean}"),
        clean.replace('\t', ","),
        clean.replace('\t', ";").replace('.', ","),
        clean.replace('.', ","),
        quoted,
        format!("sep=;\nCamera 3, 2 May;;;\n;;;\n{}", clean.replace('\t', ";").replace('\n', ";;\n;;;\n")),
        clean.to_lowercase().replace('\n', "\n\n"),
        clean.replace("12038", "12,038").replace("96304", "96.304"),
        clean.replace("895", "895.00"),
    ];
    let encoded = [
        utf16(format!("\u{feff}{}", clean.replace('\n', "\r\n")), u16::to_le_bytes),
        utf16(format!("\u{feff}{clean}"), u16::to_be_bytes),
        [b"Cam\xe9ra\n", clean.as_bytes()].concat(),
    ];
    texts.into_iter().map(String::into_bytes).chain(encoded).collect()
}

#[test]
fn every_format_reads_alike_however_it_was_saved() {
    let expected =
        FrameTrace::from_types(vec![(I, 12_038), (P, 895), (B, 77)], Duration::from_millis(40), false);
    for (format, clean) in CLEAN {
        for form in saved_forms(clean) {
            let shown = String::from_utf8_lossy(&form);
            let trace = read(&form).unwrap_or_else(|error| panic!("{error} in {shown:?}"));
            assert_eq!((trace.format, &trace.film), (format, &expected), "{shown:?}");
        }
    }
}

#[test]
fn times_may_have_their_thousands_grouped() {
    let trace = read(b"1\tI\t920\t9\n2\tP\t960\t9\n3\tP\t1,000\t9\n4\tP\t1,040\t9\n").unwrap().film;
    assert_eq!(trace.frames[1].due, Duration::from_millis(40));
}

#[test]
fn what_is_wrong_or_ambiguous_is_named_with_its_line() {
    let cases = [
        ("type,size\nI,900\n\nX,5\n", "line 4: the type 'X' is not I, P or B"),
        ("type,size\nX,5\nI,900\n", "line 2: cannot read this as a frame"),
        ("type,size\nI,\nP,9\n", "line 2: cannot read this as a frame"),
        ("type;size\nI;12.000\n", "line 2: the size '12.000' may be 12 or 12000"),
        ("type;size\nI;12,5\n", "line 2: the size '12,5' is not a whole number"),
        ("type,size\nI,1,234\n", "line 2: 3 cells where 2 are expected"),
        ("type,size\nI,900\nP,-5\n", "line 3: the size '-5' is not a whole number"),
        ("type,size\nI,900\nP\n", "line 3: the frame's size is missing"),
        ("type,size,bits\nI,1,8\n", "line 2: both 'size' and 'bits' may be the frame's size"),
        ("type,size (kB)\nI,1\n", "line 2: 'size (kB)' must be in bytes or bits"),
        ("type,size\nI,99999999999\n", "line 2: a frame of 99999999999 bytes is past the limit"),
        ("1 I 12038 12\n2 P 895 1\n", "the times do not rise"),
        ("Dear reader,\n", "no frames found"),
    ];
    for (text, message) in cases {
        let error = read(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    assert!(read(&[b'7'; 70_000]).unwrap_err().to_string().contains("line 1: longer than the limit"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_trace_causes_no_panic_and_no_surplus_frames(
        clean in prop::sample::select(&CLEAN[..]), form: prop::sample::Index, cut: prop::sample::Index,
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"\0\t\n\r \",.;#-+e09IPB\xff"[..])), 0..6),
    ) {
        let mut file = form.get(&saved_forms(clean.1)).clone();
        for (position, value) in damage {
            *position.get_mut(&mut file) = value;
        }
        for file in [&file[..], &file[..cut.index(file.len())]] {
            prop_assert!(read(file).map_or(0, |trace| trace.film.frames.len()) <= 4);
        }
    }
}
