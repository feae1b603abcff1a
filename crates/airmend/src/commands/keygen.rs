//! `keygen`: a new key for `--key-file`.

use crate::output::show;
use crate::secret;

pub fn run(json: bool) -> anyhow::Result<()> {
    let key = secret::generate()?;
    show(json, &key, || format!("{key}\n"))
}
