//! What the results come to, in a few plain sentences: whether airmend helps, with which settings, and at what cost.

use airmend_agent::advice::MARK_AS_VIDEO;
use airmend_core::{Feedback, Format, Scheme};
use airmend_sim::Outcome;

use super::metrics::Estimate;
use super::strategy::Strategy;
use super::study::{Row, Section};
use crate::output::percent;

/// Shares of frames that are closer than this count as equal. It is one frame in seven seconds.
const EQUAL: f64 = 0.005;

/// With fewer frames on time than this, the picture freezes every few seconds.
const WATCHABLE: f64 = 0.95;

/// With fewer than this, it is frozen for most of the time.
const MOSTLY_FROZEN: f64 = 0.5;

/// One seed can be out by this much, where a single loss costs a second of video.
const LUCK: f64 = 0.1;

/// A stream that holds the air for more of the time than this has no room for its key frames.
const FULL_AIR: f64 = 0.6;

const NO_LINK: &str = "No link was given, so this ran on a perfect one and says nothing of yours. Measure yours with \
    'airmend probe --record FILE' and give that to --replay, or describe it with flags such as --loss 3% --rate 20Mbit.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Finding {
    Helps,
    HelpsTooLittle,
    NotNeeded,
    /// There is a difference, but the seeds do not bear it out.
    Unsettled,
    NoGain,
    Harms,
}

impl Finding {
    const ALL: [Self; 6] =
        [Self::Helps, Self::HelpsTooLittle, Self::NotNeeded, Self::Unsettled, Self::NoGain, Self::Harms];

    fn of(without: Estimate, with: Estimate) -> Self {
        let noise = libm::hypot(without.margin.unwrap_or(0.0), with.margin.unwrap_or(0.0)).max(EQUAL);
        match with.mean - without.mean {
            gain if gain > noise && with.mean < MOSTLY_FROZEN => Self::HelpsTooLittle,
            gain if gain > noise => Self::Helps,
            gain if gain < -noise => Self::Harms,
            _ if without.mean >= 1.0 - EQUAL => Self::NotNeeded,
            gain if gain > LUCK => Self::Unsettled,
            _ => Self::NoGain,
        }
    }

    fn words(self) -> &'static str {
        match self {
            Self::Helps => "helps",
            Self::HelpsTooLittle => "helps too little",
            Self::NotNeeded => "is not needed",
            Self::Unsettled => "seems to help",
            Self::NoGain => "brings no clear gain",
            Self::Harms => "does harm",
        }
    }
}

fn on_time(row: &Row) -> Estimate {
    row.estimate_of(|outcome| outcome.on_time_frames)
}

fn mean(row: &Row, of: fn(&Outcome) -> f64) -> f64 {
    row.estimate_of(of).mean
}

/// The runs at one point of a sweep.
struct Point<'a> {
    rows: &'a [Row],
    /// The run without agents.
    bare: Option<&'a Row>,
    /// Of those with agents that show the most, `auto` if it is one, and else the one that adds least.
    best: Option<&'a Row>,
}

impl<'a> Point<'a> {
    fn new(rows: &'a [Row]) -> Self {
        let with_agents = || rows.iter().filter(|row| row.has_agents());
        let most = with_agents().map(|row| on_time(row).mean).fold(0.0, f64::max);
        let cost = |row: &Row| match row.strategy {
            Strategy::Policy(Scheme::Auto) => -1.0,
            _ => mean(row, |outcome| outcome.byte_overhead),
        };
        let best = with_agents().filter(|row| on_time(row).mean >= most - EQUAL);
        Self {
            rows,
            bare: rows.iter().find(|row| row.strategy == Strategy::Policy(Scheme::None) && !row.has_agents()),
            best: best.min_by(|a, b| cost(a).total_cmp(&cost(b))),
        }
    }

    fn finding(&self) -> Option<Finding> {
        Some(Finding::of(on_time(self.bare?), on_time(self.best?)))
    }

    fn gain(&self) -> f64 {
        let share = |row: Option<&Row>| row.map_or(0.0, |row| on_time(row).mean);
        share(self.best) - share(self.bare)
    }

    /// The figures, their cost, and what else to try.
    fn details(&self) -> Vec<String> {
        let share = |row| percent(on_time(row).mean);
        let Some(best) = self.best else {
            let row = self.bare.unwrap_or(&self.rows[0]);
            return vec![format!(
                "Without agents {} of the frames are on time. Add auto to --policy to see whether airmend helps.",
                share(row)
            )];
        };
        let figures = format!("With {}, {} of the frames are on time", settings(best), share(best));
        let mut sentences = vec![match self.bare {
            Some(bare) => format!("{figures}, against {} with no agents.", share(bare)),
            None => format!("{figures}."),
        }];
        sentences.push(self.cost(best));
        if on_time(best).mean < WATCHABLE {
            sentences.push(format!("The picture still freezes often: {}.", remedy(best)));
        }
        sentences.extend(self.without_agents(best));
        let is_luck = on_time(best).margin.is_none() && (EQUAL..LUCK).contains(&self.gain().abs());
        if self.bare.is_none() {
            sentences.push("To compare with no agents, add none to --policy.".into());
        } else if is_luck || self.finding() == Some(Finding::Unsettled) {
            sentences.push("The difference may be luck, so run it with more --seeds.".into());
        }
        sentences
    }

    fn cost(&self, best: &Row) -> String {
        let bytes = percent(mean(best, |outcome| outcome.byte_overhead));
        // Repair also breaks up the stream's aggregates, which only the run without it shows.
        let airtime = |row| mean(row, |outcome| outcome.airtime);
        let airtime = percent(match self.bare.map(airtime).filter(|&bare| bare > 0.0) {
            Some(bare) => (airtime(best) / bare - 1.0).max(0.0),
            None => mean(best, |outcome| outcome.airtime_overhead),
        });
        let delay = |row| Some(1e3 * mean(row, |outcome| outcome.frame_delay)).filter(|&delay| delay > 0.0);
        let delays = match (delay(best), self.bare.and_then(delay)) {
            (Some(ours), Some(bare)) if (ours - bare).abs() < 0.1 => ", and a frame takes no longer".into(),
            (Some(ours), Some(bare)) => format!(", and a frame takes {ours:.1} ms in place of {bare:.1} ms"),
            (Some(ours), None) => format!(", and a frame takes {ours:.1} ms"),
            (None, _) => String::new(),
        };
        let airtime =
            if best.trial.is_recorded { String::new() } else { format!(" and {airtime} more airtime") };
        format!("It costs {bytes} more bytes{airtime}{delays}.")
    }

    /// The best setting of the radio, if that does as well and is of any use.
    fn without_agents(&self, best: &Row) -> Option<String> {
        let baselines = self.rows.iter().filter(|row| !matches!(row.strategy, Strategy::Policy(_)));
        let row = baselines.max_by(|a, b| on_time(a).mean.total_cmp(&on_time(b).mean))?;
        let share = on_time(row).mean;
        let result = match share - on_time(best).mean {
            _ if self.bare.is_some_and(|bare| share <= on_time(bare).mean + EQUAL) => return None,
            lead if lead < -EQUAL => return None,
            lead if lead <= EQUAL => "does as well".into(),
            _ => format!("does better, with {},", percent(share)),
        };
        let radio = match row.strategy {
            Strategy::Unicast => "An access point that turns multicast into unicast".into(),
            _ => format!("A radio that tries each packet {} times", row.trial.cell.link.attempts),
        };
        Some(format!("{radio} {result} and needs no agents, if yours can be set so."))
    }
}

/// The flags that would give `protect` this run's settings, as far as they matter most.
fn settings(row: &Row) -> String {
    let mut flags = match (&row.trial.agents, row.trial.ldpc) {
        (Some(config), _) if config.format != Format::Native => format!("--format {}", config.format.name()),
        (_, Some(blocks)) => format!("LDPC in blocks of {} with {} of repair, and", blocks.k, blocks.h),
        _ => format!("--policy {}", row.strategy.name()),
    };
    // Given alone, a budget is also the longest wait. So the default one is not named.
    let max_wait = row.trial.agents.as_ref().and_then(|config| config.max_wait);
    if max_wait.is_some() || row.latency != Format::Native.usual_latency() {
        flags += &format!(" --latency {:?}", row.latency);
    }
    flags.extend(max_wait.filter(|&wait| wait > row.latency).map(|wait| format!(" --max-wait {wait:?}")));
    if let Some(config) = &row.trial.agents {
        let switches = [
            (config.shed, " --shed"),
            (config.pace, " --pace"),
            (config.feedback == Feedback::Rtcp, " --feedback rtcp"),
        ];
        flags.extend(switches.into_iter().filter(|&(is_on, _)| is_on).map(|(_, flag)| flag));
        flags.extend(config.assume_loss.map(|loss| format!(" --assume-loss {}", percent(loss))));
        flags.extend(
            (config.max_overhead < 1.0).then(|| format!(" --max-overhead {}", percent(config.max_overhead))),
        );
        flags.extend((!config.further_paths.is_empty()).then_some(" and a further --path"));
    }
    flags
}

fn remedy(row: &Row) -> &'static str {
    let cell = &row.trial.cell;
    let is_group = cell.link.receivers > 1;
    if is_group
        && cell.dtim_period.is_some_and(|period| period * airmend_sim::BEACON_INTERVAL > row.latency / 2)
    {
        "multicast waits for the DTIM beacon, so raise --latency to three times that wait, or shorten the DTIM period"
    } else if row.trial.ldpc.is_some() || row.strategy == Strategy::Policy(Scheme::Sfec) {
        "a fixed code needs more --repair, or a larger --block"
    } else if row.is_multicast_slow() {
        "raise the access point's multicast rate"
    } else if cell.link.policer.is_some() {
        "the policer leaves no room for the stream and its repair, so lower its bit rate"
    } else if cell.link.jitter > row.latency / 2 {
        "the jitter takes most of the budget, so raise --latency"
    } else if row.is_delayed_by_others() {
        MARK_AS_VIDEO
    } else if cell.link.one_way
        && row.trial.agents.as_ref().is_some_and(|config| config.assume_loss.is_none())
    {
        "nothing gets back to the sender, so tell it the loss with --assume-loss"
    } else if mean(row, |outcome| outcome.airtime) > FULL_AIR || row.has_slow_capacity() {
        if row.trial.agents.as_ref().is_some_and(|config| config.shed) {
            "the link is too slow for the stream, so lower its bit rate"
        } else {
            "the link is too slow for the stream, so lower its bit rate, or try --shed"
        }
    } else if mean(row, |outcome| outcome.byte_overhead) > 0.8 * row.max_overhead {
        "repair has reached its cap, so raise --max-overhead"
    } else if mean(row, |outcome| outcome.residual_loss) > MOSTLY_FROZEN {
        "most packets do not get through at all, so it needs a better link"
    } else {
        "try a longer --latency, or a second --path"
    }
}

/// One paragraph. Over a sweep it says where each finding holds, and gives the details where the gain is greatest.
pub fn conclude(section: &Section) -> String {
    if section.rows.iter().all(|row| !row.has_link) {
        return NO_LINK.into();
    }
    let points: Vec<_> = section.points().map(Point::new).collect();
    let Some(main) = points.iter().max_by(|a, b| a.gain().total_cmp(&b.gain())) else { return String::new() };
    let mut sentences = Vec::new();
    for finding in Finding::ALL {
        let found: Vec<_> = points.iter().filter(|point| point.finding() == Some(finding)).collect();
        let place = match found.len() {
            0 => continue,
            _ if points.len() == 1 => "on this link".into(),
            count if count == points.len() => "at every point of the sweep".into(),
            count @ 7.. => format!("at {count} of the sweep's {} points", points.len()),
            _ => section.place_of(found.iter().map(|point| &point.rows[0])),
        };
        sentences.push(format!("airmend {} {place}.", finding.words()));
    }
    if points.len() > 1 {
        sentences.push(format!("Here are the figures {}.", section.place_of([&main.rows[0]])));
    }
    sentences.extend(main.details());
    sentences.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_counts_only_beyond_the_confidence_intervals() {
        let share = |mean, margin| Estimate { mean, margin };
        for (without, with, finding) in [
            (share(0.5, None), share(0.6, None), Finding::Helps),
            (share(0.5, Some(0.1)), share(0.58, Some(0.1)), Finding::NoGain),
            (share(0.0, Some(0.0)), share(0.9, Some(1.2)), Finding::Unsettled),
            (share(0.004, None), share(0.02, None), Finding::HelpsTooLittle),
            (share(0.998, None), share(1.0, None), Finding::NotNeeded),
            (share(1.0, None), share(0.9, Some(0.02)), Finding::Harms),
        ] {
            assert_eq!(Finding::of(without, with), finding);
        }
    }
}
