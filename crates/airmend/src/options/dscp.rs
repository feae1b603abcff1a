//! Traffic classes by name.

use airmend_core::Marks;

fn code_point(text: &str) -> Option<u8> {
    match *text.trim().to_ascii_lowercase().as_bytes() {
        [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') << 3),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Some((class - b'0') << 3 | (drop - b'0') << 1)
        }
        [b'e', b'f'] => Some(46),
        [b'b', b'e'] => Some(0),
        _ => text.trim().parse().ok().filter(|&value| value < 64),
    }
}

/// One class for everything, or `KIND:CLASS` pairs joined by `+` or `,`.
pub fn marks(text: &str) -> Result<Marks, String> {
    let mut marks = Marks::default();
    for part in text.split([',', '+']) {
        let (kind, class) = part.split_once([':', '=']).unwrap_or(("all", part));
        let class =
            Some(code_point(class).ok_or_else(|| {
                format!("'{class}' is no class; write one such as af41, cs5, ef or 0 to 63")
            })?);
        match kind.trim() {
            "all" => {
                marks.key = class;
                marks.reference = class;
                marks.disposable = class;
                marks.repair = class;
            }
            "key" => marks.key = class,
            "reference" => marks.reference = class,
            "disposable" => marks.disposable = class,
            "repair" => marks.repair = class,
            other => {
                return Err(format!(
                    "'{other}' is no kind of packet; write key, reference, disposable or repair"
                ));
            }
        }
    }
    Ok(marks)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_go_by_name_or_number_and_later_parts_win() {
        let found = marks("cs4,key=AF41+disposable:0").unwrap();
        assert_eq!([found.key, found.reference, found.disposable, found.repair], [34, 32, 0, 32].map(Some));
        assert_eq!(marks("repair=ef").unwrap().key, None);
        assert!(["64", "af51", "audio=ef", ""].into_iter().all(|text| marks(text).is_err()));
    }
}
