//! Turns a scenario into runs, checks them all, and then runs them on every core.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use airmend_agent::advice::MARK_AS_VIDEO;
use airmend_core::{Reason, Scheme};

use airmend_sim::{GRACE, Outcome, Phy, Playback, Score, Trial, Video};
use rayon::prelude::*;

use super::flags::{RunFlags, StreamFlags, describes_cell, describes_link};
use super::metrics::{Estimate, METRICS, Metric, Sample};

use super::scenario::{Case, Scenario};
use super::strategy::Strategy;
use crate::commands::inspect::load_video;
use crate::options::settings::{Setting, Settings};
use crate::progress::Progress;
use crate::usage::{Usage, about};

const MAX_RUNS: usize = 100_000;

/// The flags that take a share, which may be written as a fraction.
const SHARES: [&str; 4] = ["loss", "wired-loss", "assume-loss", "max-overhead"];

/// One strategy at one point of a sweep.
pub struct Row {
    pub strategy: Strategy,
    /// The number of the point, within its case.
    pub point: usize,
    /// The swept keys, with their values here.
    pub swept: Vec<(String, String)>,
    pub trial: Trial,
    pub video: Arc<Video>,
    original: Option<PathBuf>,
    pub seeds: u32,
    /// Whether any setting has described the link.
    pub has_link: bool,
    pub latency: Duration,
    pub max_overhead: f64,
    samples: Vec<Sample>,
}

impl Row {
    pub fn estimate(&self, metric: &Metric) -> Option<Estimate> {
        Estimate::of(&self.samples.iter().filter_map(metric.of).collect::<Vec<_>>())
    }

    /// A measure that every run has.
    pub fn estimate_of(&self, of: fn(&Outcome) -> f64) -> Estimate {
        let values: Vec<_> = self.samples.iter().map(|sample| of(&sample.outcome)).collect();
        Estimate::of(&values).expect("a row has at least one seed")
    }

    pub fn has_agents(&self) -> bool {
        self.trial.agents.is_some()
    }

    /// What the user should change, if anything is known to help.
    pub fn advice(&self) -> Option<String> {
        if self.is_multicast_slow() {
            Some(Reason::SlowMulticast.to_string())
        } else {
            self.is_delayed_by_others().then(|| format!("other traffic makes frames late; {MARK_AS_VIDEO}"))
        }
    }

    /// Whether the agent found so in most runs. It cannot tell a replayed capacity from a slow multicast rate.
    pub fn is_multicast_slow(&self) -> bool {
        let found = self.samples.iter().filter(|sample| sample.outcome.reason == Some(Reason::SlowMulticast));
        self.trial.cell.capacity.is_none() && 2 * found.count() > self.samples.len()
    }

    /// Whether a replayed capacity, stalls aside, falls below what the stream's key frames need.
    pub fn has_slow_capacity(&self) -> bool {
        let needed = 2.0 * self.video.film.bit_rate();
        self.trial.cell.capacity.as_ref().is_some_and(|capacity| capacity.least_rate() < needed)
    }

    /// Whether frames come late in a cell where the video access category would put them before other traffic.
    pub fn is_delayed_by_others(&self) -> bool {
        let cell = &self.trial.cell;
        let is_shared = cell.background.rate > 0.0 || cell.background.downloads + cell.link.downloads > 0;
        let is_unmarked = self
            .trial
            .agents
            .as_ref()
            .is_some_and(|config| config.policy == Scheme::Auto && config.marks.reference.is_none());
        let is_late = self.estimate_of(|outcome| outcome.on_time_frames).mean < 0.99
            && self.estimate_of(|outcome| outcome.longest_frame_delay).mean > self.latency.as_secs_f64();
        let has_other_cause = cell.link.stall.or(cell.link.outage).is_some() || cell.capacity.is_some();
        is_shared
            && is_unmarked
            && is_late
            && !has_other_cause
            && cell.edca
            && cell.phy != Phy::B
            && cell.link.receivers == 1
    }

    /// What the first receiver got with the first seed.
    pub fn first_score(&self) -> &Score {
        &self.samples[0].outcome.first
    }

    pub fn point_name(&self) -> String {
        let shown = |(key, value): &(String, String)| match value.parse::<f64>() {
            // The product is rounded, or 0.07 would read as 7.000000000000001%.
            Ok(share) if SHARES.contains(&&key[..]) => format!("{}%", (share * 1e10).round() / 1e8),
            _ => value.clone(),
        };
        self.swept.iter().map(shown).collect::<Vec<_>>().join(", ")
    }

    fn sample(&self, repetition: u32, measures_quality: bool) -> anyhow::Result<Sample> {
        let mut trial = self.trial.clone();
        trial.cell.link.seed = trial.cell.link.seed.wrapping_add(repetition.into());
        let mut outcome = trial.run(&self.video)?;
        let quality = match &self.video.footage {
            Some(bytes) if measures_quality => {
                let playback = Playback::new(bytes, [&outcome.first])?;
                Some(match &self.original {
                    Some(original) => about(original, playback.quality_against(0, original))?,
                    None => playback.quality(0)?,
                })
            }
            _ => None,
        };
        // A score is large, and only the report's stills need one.
        if repetition > 0 || self.video.footage.is_none() {
            outcome.first = Score::default();
        }
        Ok(Sample { outcome, quality })
    }
}

/// A case, with a row for each strategy at each point.
pub struct Section {
    pub case: Case,
    pub rows: Vec<Row>,
}

impl Section {
    pub fn published(&self, row: &Row, metric: &Metric) -> Option<f64> {
        let mut all = self.case.published.iter();
        let figures =
            all.find(|figures| figures.strategy == row.strategy && figures.metric.key == metric.key)?;
        Some(figures.values[row.point]).filter(|value| value.is_finite())
    }

    pub fn points(&self) -> impl Iterator<Item = &[Row]> {
        self.rows.chunk_by(|a, b| a.point == b.point)
    }

    pub fn swept_keys(&self) -> String {
        self.case.sweeps.0.iter().map(|sweep| sweep.key.as_str()).collect::<Vec<_>>().join(", ")
    }

    /// These rows' points of the sweep, in words.
    pub fn place_of<'a>(&self, rows: impl IntoIterator<Item = &'a Row>) -> String {
        let mut points: Vec<_> = rows.into_iter().map(Row::point_name).collect();
        points.dedup();
        format!("at {} = {}", self.swept_keys(), points.join("; "))
    }

    /// The metrics that the case asks for, or else the usual ones. Those with no figure at all are left out.
    pub fn metrics(&self) -> Vec<&'static Metric> {
        let mut usual: Vec<_> =
            METRICS.iter().filter(|metric| metric.is_usual && self.case.show.is_empty()).collect();
        usual.sort_by_key(|metric| metric.key != "on_time_frames");
        let has_figure = |metric: &&Metric| {
            self.rows
                .iter()
                .any(|row| row.estimate(metric).is_some() || self.published(row, metric).is_some())
        };
        self.case.show.iter().copied().chain(usual).filter(has_figure).collect()
    }
}

/// The videos that have been read or generated, so that the points of a sweep share them.
#[derive(Default)]
struct VideoCache(Vec<(StreamFlags, Arc<Video>)>);

impl VideoCache {
    fn get(
        &mut self,
        flags: &StreamFlags,
        blame: impl Fn(Usage) -> anyhow::Error,
    ) -> anyhow::Result<Arc<Video>> {
        if let Some((_, video)) = self.0.iter().find(|(known, _)| known == flags) {
            return Ok(video.clone());
        }
        let video = Arc::new(match &flags.video {
            Some(path) => load_video(path, &flags.media, flags.limit())?,
            None => flags.generate().map_err(blame)?.into(),
        });
        self.0.push((flags.clone(), video.clone()));
        Ok(video)
    }
}

fn rows_at(case: &Case, point: usize, videos: &mut VideoCache) -> anyhow::Result<Vec<Row>> {
    let picked = case.swept_at(point);
    let settings = case.settings.and(&picked);
    let mut flags: RunFlags = settings.parse()?;
    let record = flags.channel.read_record()?;
    let mut losses = Vec::new();
    if let Some(record) = &record {
        // Unless the user says otherwise, the stream and the player are those of the probe.
        let usual = [
            ("bitrate", format!("{}bit", record.bit_rate())),
            ("seconds", record.length().as_secs_f64().round().to_string()),
        ];
        let usual = usual.into_iter().filter(|_| flags.stream.video.is_none());
        let usual =
            usual.map(|(key, value)| Setting { key: key.into(), values: vec![value.into()], place: None });
        flags = Settings(usual.collect()).and(&settings.0).parse()?;
        flags.playout.get_or_insert(flags.agent_config(Default::default())?.latency + GRACE);
    } else {
        losses = flags.channel.read_losses(flags.loss.replay_sent)?;
    }
    let capacity = flags.channel.read_capacity()?;
    let receivers = flags.cell.receivers.unwrap_or(losses.len().max(1));
    let row = |strategy| {
        let mut trial = flags.trial(strategy, receivers).map_err(|cause| settings.blame(cause))?;
        trial.cell.own_losses = losses.iter().cycle().take(receivers).cloned().collect();
        trial.cell.capacity = capacity.clone();
        if let Some(record) = &record {
            flags.channel.replay(record, &mut trial.cell.link)?;
            // A record has the loss after the radio's retries, and a probe reads no counters.
            trial.cell.counters = false;
            trial.is_recorded = !settings.0.iter().any(|setting| describes_cell(&setting.key));
            trial.cell.capacity = trial.cell.capacity.take().or(trial.cell.link.capacity.take());
        }
        if trial.agents.as_ref().is_some_and(|config| !config.further_paths.is_empty()) {
            trial.further_links = flags.paths.links()?;
        }
        let config = flags.agent_config(Default::default())?;
        Ok(Row {
            strategy,
            point,
            swept: picked
                .iter()
                .map(|setting| (setting.key.clone(), setting.values[0].to_string_lossy().into()))
                .collect(),
            trial,
            video: videos.get(&flags.stream, |cause| settings.blame(cause))?,
            original: flags.stream.original.clone(),
            seeds: flags.seeds,
            has_link: settings.0.iter().any(|setting| describes_link(&setting.key)),
            latency: config.latency,
            max_overhead: config.max_overhead,
            samples: Vec::new(),
        })
    };
    let is_open_to_retries = |strategy: &Strategy| {
        record.is_none() || !flags.has_usual_policies() || *strategy != Strategy::MoreRetries
    };
    flags.strategies(receivers).into_iter().filter(is_open_to_retries).map(row).collect()
}

/// Lays out every run, so that a mistake shows before any time is spent.
pub fn prepare(scenario: &Scenario) -> anyhow::Result<Vec<Section>> {
    let mut videos = VideoCache::default();
    let mut runs = 0;
    let mut sections = Vec::new();
    for case in &scenario.cases {
        let mut rows = Vec::new();
        for point in 0..case.size() {
            let more = rows_at(case, point, &mut videos)?;
            runs += more.iter().map(|row| row.seeds as usize).sum::<usize>();
            anyhow::ensure!(
                runs.max(case.size()) <= MAX_RUNS,
                Usage(format!("that is past the limit of {MAX_RUNS} runs"))
            );
            rows.extend(more);
        }
        sections.push(Section { case: case.clone(), rows });
    }
    Ok(sections)
}

pub fn run(sections: &mut [Section], threads: usize, measures_quality: bool) -> anyhow::Result<()> {
    let mut rows: Vec<_> = sections.iter_mut().flat_map(|section| &mut section.rows).collect();
    let progress = Progress::new(rows.iter().map(|row| row.seeds as usize).sum(), "runs");
    let fill = |row: &mut &mut Row| {
        let sample = |repetition| {
            row.sample(repetition, measures_quality).inspect(|_| progress.advance(|done| done + 1))
        };
        row.samples = (0..row.seeds).into_par_iter().map(sample).collect::<anyhow::Result<_>>()?;
        Ok(())
    };
    rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .build()?
        .install(|| rows.par_iter_mut().with_max_len(1).try_for_each(fill))
}
