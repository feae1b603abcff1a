//! Tables whose headers or numbers could be misread.

use std::path::Path;

use super::{InputError, read_capacity, read_loss};
use crate::{Capacity, Loss};

fn read<T>(text: &str, reader: impl Fn(&Path) -> Result<T, InputError>) -> Result<T, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    reader(file.path()).map_err(|error| error.to_string())
}

fn loss(text: &str) -> Result<Vec<Loss>, String> {
    read(text, |path| read_loss(path, None))
}

fn capacity(text: &str) -> Result<Capacity, String> {
    read(text, read_capacity)
}

#[test]
fn the_sequence_numbers_are_found() {
    for text in [
        "Time,RTP\n0,5\n1,6\n2,8\n",
        "time rtp\n0 5\n1 6\n2 8\n",
        "RTP,seq\n0,5\n1,6\n2,8\n",
        "n,RTP timestamp\n5,0\n6,90\n8,180\n",
        "Nummer,Zeit\n5,0\n6,1\n8,2\n",
        ",time,rssi\n5,0,40\n6,1,40\n8,2,40\n",
        "Received RTP\n5 40\n6 40\n8 40\n",
        "Signal test\n5 40\n6 40\n8 40\n",
        "2026\nseq\n5\n6\n8\n",
        "2026,\nOffice,\ntime,seq\n0,5\n1,6\n2,8\n",
        "Time,RSSI,Seq\ns,dBm,#\n0,-60,5\n1,-60,6\n2,-60,8\n",
        "5.000\n6.000\n8.000\n",
    ] {
        assert_eq!(loss(text), Ok(vec![Loss::Replay([false, false, true, false].into())]), "{text:?}");
    }
}

#[test]
fn a_log_that_would_be_misread_is_refused() {
    for (text, end) in [
        ("Time,Count\n0,5\n1,6\n", "'Time' is no sequence number; name the column that has it 'seq'"),
        ("RSSI;Count\n40;5\n41;6\n", "'RSSI' is no sequence number; name the column that has it 'seq'"),
        ("seq\n\"1,000\"\n\"1,001\"\n", "'1,001' may be 1.001 or 1001; save it without separators"),
        ("seq\n1,000\n1,001\n", "'1,000' may be one number or two; save it without separators"),
        ("5\nlost\n7\n", "line 2: 'lost' is no sequence number"),
    ] {
        let error = loss(text).expect_err(text);
        assert!(error.ends_with(end), "{text:?}: {error}");
    }
}

#[test]
fn a_rate_needs_no_known_name() {
    let expected = capacity("0 8\n1 2\n").unwrap();
    for text in [
        "time,wifi\n0,8\n1,2\n",
        "Good signal\n0 8\n1 2\n",
        "value,time (s)\n8,0\n2,1\n",
        "2026\ntime,rate\n0,8\n1,2\n",
        "time,rate,#\n0,8,1\n1,2,2\n",
    ] {
        assert_eq!(capacity(text).as_ref(), Ok(&expected), "{text:?}");
    }
}

#[test]
fn a_capacity_is_refused_with_advice_that_fits() {
    for (text, end) in [
        ("Time,Note\n0,1\n1,2\n", "'Note' is no rate; name the column that has it 'rate'"),
        (
            "Run 7,,\nTime,RSSI,Seq\ns,dBm,#\n0,-60,0\n",
            "line 2: 'RSSI dBm' is no rate; name the column that has it 'rate'",
        ),
        ("time,rate\n0,8\n1,fast\n", "the rate 'fast' is no number"),
        ("0,8\n1,fast\n", "or name the columns in a header"),
        ("time,rate\n12:00:00,8\n12:00:01,2\n", "'12:00:00' is a clock time; use elapsed seconds"),
    ] {
        let error = capacity(text).expect_err(text);
        assert!(error.ends_with(end), "{text:?}: {error}");
    }
}
