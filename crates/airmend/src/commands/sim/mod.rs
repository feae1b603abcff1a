//! `sim`: compares policies on a simulated WLAN.

mod cell_flags;
mod flags;
mod metrics;
mod plot;

mod report;
mod scenario;
mod strategy;
mod study;
mod tables;
mod verdict;

use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Command, FromArgMatches};

use self::flags::RunFlags;
use self::scenario::Scenario;
use crate::html::check_report;
use crate::options::settings::{Document, Setting};
use crate::output::{print, show, write_file};
use crate::usage::Usage;

const EXPERIMENTS: [(&str, &str); 9] = [
    ("lin", include_str!("../../../experiments/lin.toml")),
    ("feng", include_str!("../../../experiments/feng.toml")),
    ("feng-delay", include_str!("../../../experiments/feng-delay.toml")),
    ("harun", include_str!("../../../experiments/harun.toml")),
    ("harun-blocks", include_str!("../../../experiments/harun-blocks.toml")),
    ("nafaa", include_str!("../../../experiments/nafaa.toml")),
    ("nafaa-bursts", include_str!("../../../experiments/nafaa-bursts.toml")),
    ("shih", include_str!("../../../experiments/shih.toml")),
    ("shih-length", include_str!("../../../experiments/shih-length.toml")),
];

/// The flags of a run that were given, kept as data so that they can be laid over a scenario's.
#[derive(Debug)]
struct GivenFlags(Vec<Setting>);

impl Args for GivenFlags {
    fn augment_args(command: Command) -> Command {
        // What a flag requires may come from the scenario, so that is checked once the two are joined.
        let flags = RunFlags::augment_args(Command::new("sim"));
        command
            .args(flags.get_arguments().map(|flag| flag.clone().requires(clap::builder::Resettable::Reset)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for GivenFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let setting = |flag: &clap::Arg| {
            let id = flag.get_id().as_str();
            let values =
                matches.get_raw(id).filter(|_| matches.value_source(id) == Some(ValueSource::CommandLine))?;
            Some(Setting {
                key: flag.get_long()?.into(),
                values: values.map(Into::into).collect(),
                place: None,
            })
        };
        Ok(Self(RunFlags::augment_args(Command::new("sim")).get_arguments().filter_map(setting).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

fn sweep(text: &str) -> Result<Setting, &'static str> {
    let (key, values) =
        text.split_once('=').ok_or("write a flag's name and its values, such as loss=1%,5%,10%")?;
    let values = values.split(if values.contains(';') { ';' } else { ',' }).map(|value| value.trim().into());
    Ok(Setting { key: key.trim().trim_start_matches('-').into(), values: values.collect(), place: None })
}

#[derive(Args, Debug)]
pub struct SimOptions {
    /// Rerun a paper's evaluation, and print its figures beside ours
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(EXPERIMENTS.map(|(name, _)| name)))]
    experiment: Option<String>,

    /// Print the experiment's scenario file, to copy and edit
    #[arg(long, requires = "experiment")]
    print_scenario: bool,

    /// Take settings, sweeps and cases from this TOML file. Flags override it
    #[arg(long, value_name = "FILE", conflicts_with = "experiment")]
    scenario: Option<PathBuf>,

    /// Run with each value of a flag, such as loss=1%,5%,10%. Repeat it for a grid. Separate values with ; if they hold commas
    #[arg(long, value_name = "FLAG=VALUES", value_parser = sweep)]
    sweep: Vec<Setting>,

    /// Write the result as CSV
    #[arg(long)]
    csv: bool,

    /// Also write a page with plots, and the same frame under each policy
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,

    /// Do not decode the video to measure PSNR and SSIM
    #[arg(long)]
    no_psnr: bool,

    /// The runs at once. The result does not depend on it [default: all cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,

    #[command(flatten)]
    given: GivenFlags,
}

impl SimOptions {
    fn document(&self) -> anyhow::Result<Option<Document>> {
        match EXPERIMENTS.into_iter().find(|(name, _)| Some(*name) == self.experiment.as_deref()) {
            Some((name, text)) => {
                Ok(Some(Document { path: format!("{name}.toml").into(), text: text.into() }))
            }
            None => self.scenario.as_deref().map(Document::read).transpose(),
        }
    }

    fn overlay(&self, scenario: &mut Scenario) {
        for case in &mut scenario.cases {
            case.overlay(&self.given.0, &[]);
            for sweep in &self.sweep {
                case.overlay(&[], std::slice::from_ref(sweep));
            }
        }
    }
}

pub fn run(options: &SimOptions, json: bool) -> anyhow::Result<()> {
    anyhow::ensure!(!(json && options.csv), Usage("choose one of --json and --csv".into()));
    let mut scenario = match options.document()? {
        Some(document) if options.print_scenario => return print(&document.text).map(drop),
        Some(document) => Scenario::read(&document)?,
        None => Scenario::default(),
    };
    options.overlay(&mut scenario);
    let mut sections = study::prepare(&scenario)?;
    options.report.as_deref().map(check_report).transpose()?;
    study::run(&mut sections, options.threads.unwrap_or(0).into(), !options.no_psnr)?;
    if options.csv {
        print(&tables::csv(&sections)?)?;
    } else {
        show(json, &tables::json(&sections), || tables::text(&scenario, &sections))?;
    }
    if let Some(path) = &options.report {
        write_file(path, &report::page(&scenario, &sections)?)?;
    }
    Ok(())
}

/// Lays out the first runs of a scenario under these flags, but makes no video and opens no file.
#[cfg(fuzzing)]
pub fn fuzz(document: Option<&Document>, options: Option<&SimOptions>) -> anyhow::Result<()> {
    let mut scenario = document.map_or_else(|| Ok(Scenario::default()), Scenario::read)?;
    if let Some(options) = options {
        options.overlay(&mut scenario);
    }
    for case in scenario.cases.iter().take(3) {
        assert!(case.published.iter().all(|figures| figures.values.len() == case.size()));
        for point in 0..case.size().min(2) {
            let settings = case.settings.and(&case.swept_at(point));
            let flags: RunFlags = settings.parse()?;
            let receivers = flags.cell.receivers.unwrap_or(1);
            for strategy in flags.strategies(receivers) {
                flags.trial(strategy, receivers).map_err(|cause| settings.blame(cause))?;
            }
        }
    }
    Ok(())
}
