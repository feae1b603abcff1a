//! Why a link, a cell or a capacity was refused.

/// Settings that no link can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LinkError(pub(crate) &'static str);

pub(crate) fn require(holds: bool, rule: &'static str) -> Result<(), LinkError> {
    if holds { Ok(()) } else { Err(LinkError(rule)) }
}
