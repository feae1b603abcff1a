//! Shares, durations and rates, as people write them.

use std::time::Duration;

fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|value: &f64| value.is_finite() && *value >= 0.0)
}

/// `5%` or `0.05`, with no upper limit. A bare number above 5 is taken for a percentage that lacks its sign.
pub fn ratio(text: &str) -> Result<f64, String> {
    match text.trim().strip_suffix('%') {
        Some(percent) => number(percent).map(|percent| percent / 100.0),
        None => number(text).filter(|&ratio| ratio <= 5.0),
    }
    .ok_or_else(|| "write a share such as 5% or 0.05".into())
}

/// A share of a whole.
pub fn share(text: &str) -> Result<f64, String> {
    ratio(text)
        .ok()
        .filter(|&share| share <= 1.0)
        .ok_or_else(|| "write a share from 0% to 100%, such as 5% or 0.05".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    // humantime panics on a sum that carries just past the largest duration, so it gets one term at a time.
    let terms = text.trim().as_bytes().chunk_by(|a, b| !a.is_ascii_alphabetic() || b.is_ascii_alphabetic());
    terms
        .map(|term| humantime::parse_duration(str::from_utf8(term).ok()?).ok())
        .reduce(|sum, term| sum?.checked_add(term?))
        .flatten()
        .ok_or_else(|| "write a duration with its unit, such as 50ms or 2s".into())
}

/// A number each for I, P and B frames.
pub fn by_frame_type(text: &str) -> Result<[f64; 3], &'static str> {
    let parsed = text.split(':').map(number).collect::<Option<Vec<f64>>>();
    parsed.and_then(|numbers| numbers.try_into().ok()).ok_or("write three numbers, such as 4:2:1")
}

/// Bits a second.
pub fn rate(text: &str) -> Result<f64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let figure = ["bit/s", "bit", "bps"].iter().find_map(|unit| lower.strip_suffix(unit));
    let scaled = |figure: &str| {
        let prefixes = [("k", 1e3), ("m", 1e6), ("g", 1e9), ("", 1.0)];
        prefixes.iter().find_map(|(prefix, scale)| Some(number(figure.strip_suffix(prefix)?)? * scale))
    };
    // A capital B means bytes.
    let rate = figure.filter(|_| !text.contains("Bps")).and_then(scaled).filter(|rate| rate.is_finite());
    rate.ok_or_else(|| "write a rate in bits with its unit, such as 500kbit or 6Mbit".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_take_their_usual_spellings_and_no_others() {
        assert_eq!(["5%", "0.05", " 5 % "].map(share), [Ok(0.05), Ok(0.05), Ok(0.05)]);
        assert_eq!(["150%", "1.5"].map(ratio), [Ok(1.5), Ok(1.5)]);
        assert!(["5", "101%", "-1%", "nan", "inf%", "", "5,5%"].into_iter().all(|text| share(text).is_err()));
        assert_eq!(["1.5ms", "1500us"].map(duration), [(); 2].map(|()| Ok(Duration::from_micros(1500))));
        assert!(["100", "ms", "-1s"].into_iter().all(|text| duration(text).is_err()));
    }

    #[test]
    fn the_terms_of_a_duration_add_up_or_are_refused() {
        assert_eq!(
            ["1s 500ms", "1 s500000µs"].map(duration),
            [(); 2].map(|()| Ok(Duration::from_millis(1500)))
        );
        assert!(["", "1s 5", "1s ms"].into_iter().all(|text| duration(text).is_err()));
        for rest in ["s 999ms 1000us", "s1000ms", ".5s 0.5s", "s 1s"] {
            assert!(duration(&format!("{}{rest}", u64::MAX)).is_err());
        }
    }

    #[test]
    fn rates_need_a_unit_of_bits() {
        assert!(["6Mbit", "6 mbit/s", "6000kbps", "0.006Gbit", "6000000bit"].into_iter().all(|text| rate(
            text
        ) == Ok(
            6e6
        )));
        assert!(["6", "6M", "6MB", "6MBps", "Mbit"].into_iter().all(|text| rate(text).is_err()));
    }
}
