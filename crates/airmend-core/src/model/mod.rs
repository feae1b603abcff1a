//! The analytical models of the papers, shared by the policies and by `airmend plan`.

mod bianchi;
mod feng;
mod gilbert;
mod lin;
mod math;
mod retries;
mod shih;

pub use bianchi::Contention;
pub use feng::{FengGoal, utilisation};
pub use gilbert::{ExtendedGilbert, GILBERT_STATES};
pub use lin::{LIN_BLOCK, LIN_TARGET, VideoShape, least_repair, residual_loss};
pub use math::frame_success;
pub(crate) use math::{least, ramp};
pub use retries::attempt_loss;
pub use shih::{SHIH_TARGET, priority_distance, repair_for_target, tcp_friendly_rate};
