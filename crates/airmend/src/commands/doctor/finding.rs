//! The outcome of one check.

use serde::Serialize;

#[derive(Serialize)]
pub struct Finding {
    pub check: String,
    /// Null if it could not be checked.
    pub ok: Option<bool>,
    pub detail: String,
    pub fix: Option<String>,
}

pub fn finding(check: &str, result: Result<String, String>, fix: &str) -> Finding {
    let fix = result.is_err().then(|| fix.into());
    Finding { check: check.into(), ok: Some(result.is_ok()), detail: result.unwrap_or_else(|lack| lack), fix }
}
