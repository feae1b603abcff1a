//! From a [`Scheme`] to the code that carries it out.

use alloc::boxed::Box;

use super::auto::{Auto, key_frames_fit};
use super::interface::Policy;
use super::mode::RecoveryMode;
use super::none::NoRepair;
use super::papers::acfec::Acfec;
use super::papers::afec::Afec;
use super::papers::blocks::Blocks;
use super::papers::cer::Cer;
use super::papers::cl::Cl;
use super::papers::ered::Ered;
use super::papers::feng::Feng;
use super::papers::harun::{Harun, Variant};
use super::papers::nafaa::{Conventional, LossPattern};
use super::papers::red::Red;
use super::papers::sfec::Sfec;
use super::papers::shih::{FrameDropper, Instant, OptimalFrame, PlannedBlocks, WholeGop};
use crate::config::{Scheme, SenderConfig};
use crate::link::model::{CLEAN_LOSS, PathEstimate};
use crate::model::FengGoal;
use crate::reason::Reason;
use crate::wire::SessionParams;

pub(crate) fn build(config: &SenderConfig) -> Box<dyn Policy> {
    match config.policy {
        Scheme::Auto => Box::new(Auto::default()),
        Scheme::None => Box::new(NoRepair),
        Scheme::Sfec => Blocks::boxed(config, Sfec(config.repair)),
        Scheme::Red => Blocks::boxed(config, Red::new(config, Sfec(config.repair))),
        Scheme::Acfec => Blocks::boxed(config, Acfec),
        Scheme::Ered => Blocks::boxed(config, Red::new(config, Ered)),
        Scheme::Cer => Blocks::boxed(config, Cer::default()),
        Scheme::Cl => Blocks::boxed(config, Cl),
        Scheme::Afec => Blocks::boxed(config, Afec),
        Scheme::Eafec => Blocks::boxed(config, Harun::new(config, Variant::Eafec)),
        Scheme::Mend => Blocks::boxed(config, Harun::new(config, Variant::Mend)),
        Scheme::Enafec => Blocks::boxed(config, Harun::new(config, Variant::Enafec)),
        Scheme::Conventional => Blocks::boxed(config, Conventional),
        Scheme::LossPattern => Blocks::boxed(config, LossPattern),
        Scheme::Pfr | Scheme::OnlyFec | Scheme::OnlyPfr => {
            Box::new(Feng::new(config, config.policy.feng_goal().unwrap_or(FengGoal::Both)))
        }
        Scheme::Instant | Scheme::OptimalFrame | Scheme::Gop => Box::new(PlannedBlocks::default()),
    }
}

/// What decides on frames before they leave, for the schemes that drop any.
pub(crate) fn frame_dropper(scheme: Scheme) -> Option<Box<dyn FrameDropper>> {
    match scheme {
        Scheme::Instant => Some(Box::new(Instant::default())),
        Scheme::OptimalFrame => Some(Box::new(OptimalFrame)),
        Scheme::Gop => Some(Box::new(WholeGop)),
        _ => None,
    }
}

/// Adds to the session's parameters what the scheme needs of receivers. With less than `least_headroom` no stream is repaired.
pub(crate) fn session_params(
    scheme: Scheme,
    params: SessionParams,
    path: &PathEstimate,
    least_headroom: Option<f64>,
) -> SessionParams {
    match scheme {
        Scheme::Auto => RecoveryMode::of(path, params.video.iter().next().is_some()).session_params(
            params,
            path,
            least_headroom,
        ),
        _ => SessionParams {
            wants_runs: matches!(scheme, Scheme::LossPattern | Scheme::Conventional),
            ..params.without_wait()
        },
    }
}

/// Whether the scheme leaves datagrams without sequence numbers alone. Where no key frame can be in time, announcing
/// them would only take airtime and have receivers hold them.
pub(crate) fn stops_announcing(scheme: Scheme, path: &PathEstimate) -> bool {
    scheme == Scheme::Auto && path.is_overloaded
}

/// Why the scheme sends the repair that it does.
pub(crate) fn reason(config: &SenderConfig, path: &PathEstimate) -> Reason {
    match config.policy {
        _ if !path.protecting && path.receivers == 0 && config.feedback.is_rtcp(config.format) => {
            Reason::NoRtcp
        }
        _ if !path.protecting && path.receivers == 0 => Reason::NoReceiver,
        Scheme::None => Reason::Off,
        _ if !path.protecting => Reason::PlayerRequests,
        Scheme::Red | Scheme::Ered | Scheme::Eafec | Scheme::Mend | Scheme::Enafec
            if path.queue > config.queue_low as f64 =>
        {
            Reason::Congestion
        }
        Scheme::Sfec | Scheme::Red | Scheme::Afec => Reason::Fixed,
        Scheme::Auto if path.is_overloaded => Reason::SlowMulticast,
        Scheme::Auto
            if path.group
                && (path.headroom < 0.75 || !key_frames_fit(path))
                && path.delivery_rate.is_some() =>
        {
            Reason::SlowMulticast
        }
        Scheme::Auto if path.headroom < 0.75 => Reason::Congestion,
        _ if path.loss < CLEAN_LOSS => Reason::Clean,
        Scheme::Auto if path.receivers > 0 && !path.return_path => Reason::NoReturnPath,
        Scheme::Auto if path.receivers > 0 && path.group => Reason::Group,
        Scheme::Auto if path.receivers > 0 && RecoveryMode::of(path, true).certainty > 0.0 => {
            Reason::LongRoundTrip
        }
        Scheme::Auto if path.receivers > 0 => Reason::OnRequest,
        _ if config.assume_loss == Some(path.loss) => Reason::AssumedLoss,
        _ => Reason::MeasuredLoss,
    }
}
