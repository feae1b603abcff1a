//! Secrets as text.

use anyhow::anyhow;

/// 256 random bits, as 64 hexadecimal digits.
pub fn generate() -> anyhow::Result<String> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| anyhow!("the system has no randomness to give: {error}"))?;
    Ok(secret.iter().map(|byte| format!("{byte:02x}")).collect())
}
