//! `keygen`: a new key for `--key-file`.

use crate::options::key;
use crate::output::show;

pub fn run(json: bool) -> anyhow::Result<()> {
    let key = key::generate()?;
    show(json, &key, || format!("{key}\n"))
}
