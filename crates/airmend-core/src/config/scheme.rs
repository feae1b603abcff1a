//! The policies by name.

use core::fmt;

use crate::model::FengGoal;

macro_rules! schemes {
    ($($(#[$attribute:meta])* $variant:ident = $name:literal: $summary:literal,)*) => {
        /// A way of deciding on repair.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Scheme {
            $(#[doc = $summary] $(#[$attribute])* $variant,)*
        }

        impl Scheme {
            /// Every scheme.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name on the command line.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What it does, in one line.
            pub fn summary(self) -> &'static str {
                match self { $(Self::$variant => $summary,)* }
            }
        }
    };
}

schemes! {
    #[default]
    Auto = "auto": "Retransmission where there is time for it, and FEC where there is not",
    None = "none": "No repair",
    Sfec = "sfec": "A fixed number of repair packets for each block",
    Red = "red": "As sfec, cut back as the queue grows",
    Acfec = "acfec": "Repair sized to the counted loss, whatever the queue",
    Ered = "ered": "The least repair that keeps frames decodable, cut back as the queue grows",
    Cer = "cer": "Repair that holds the reported residual loss constant",
    Cl = "cl": "Repair for the worst receiver of a group",
    Afec = "afec": "More repair as the delay falls, and less as it rises",
    Eafec = "eafec": "Up to four repair packets for a block: the queue sets a ceiling, and retries scale it",
    Mend = "mend": "Up to four repair packets for a block: a weighted sum of what the queue and the retries call for",
    Enafec = "enafec": "As mend, with at most one repair packet for a block",
    Pfr = "pfr": "Repair by frame type, for playable frame rate and utilisation together",
    OnlyFec = "only-fec": "Repair by frame type, for utilisation alone",
    OnlyPfr = "only-pfr": "Repair by frame type, for playable frame rate alone",
    Conventional = "conventional": "Repair equal to the mean reported loss",
    LossPattern = "loss-pattern": "Blocks as long as the distance between bursts, with repair for one burst",
    Instant = "instant": "Repair for each frame within a TCP-friendly rate; sheds frames",
    OptimalFrame = "optimal-frame": "As instant, but buffers a GOP to choose best; sheds frames",
    Gop = "gop": "Buffers a GOP and codes it as one block; sheds frames",
}

impl Scheme {
    /// The scheme of that name.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|scheme| scheme.name() == name)
    }

    /// What it plans for, if it is one of Feng's schemes.
    pub fn feng_goal(self) -> Option<FengGoal> {
        match self {
            Self::Pfr => Some(FengGoal::Both),
            Self::OnlyFec => Some(FengGoal::Utilisation),
            Self::OnlyPfr => Some(FengGoal::FrameRate),
            _ => None,
        }
    }

    /// Whether it decides on whole frames before they leave, and may drop some.
    pub(crate) fn drops_frames(self) -> bool {
        matches!(self, Self::Instant | Self::OptimalFrame | Self::Gop)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
