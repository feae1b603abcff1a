//! A scenario file: settings, sweeps, cases, and the figures that a paper printed for them.

use super::metrics::{METRICS, Metric};
use super::strategy::Strategy;
use crate::options::settings::{Document, Entry, Setting, Settings};

/// A published figure, for each point of a case's sweep.
#[derive(Clone, Debug)]
pub struct Published {
    pub strategy: Strategy,
    pub metric: &'static Metric,
    pub values: Vec<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct Case {
    pub name: String,
    pub settings: Settings,
    /// Each setting here takes each of its values in turn.
    pub sweeps: Settings,
    /// The metrics to lay out policy by policy. Without any, one table has the usual ones.
    pub show: Vec<&'static Metric>,
    pub published: Vec<Published>,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub title: String,
    pub notes: String,
    pub cases: Vec<Case>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self { title: String::new(), notes: String::new(), cases: vec![Case::default()] }
    }
}

fn table_entries<'a>(document: &Document, entry: &Entry<'a>) -> anyhow::Result<Vec<Entry<'a>>> {
    let table = entry
        .value
        .as_table()
        .ok_or_else(|| entry.place.error(format!("'{}' must be a table", entry.key)))?;
    Ok(document.entries(table))
}

fn metric(entry: &Entry<'_>, key: &str) -> anyhow::Result<&'static Metric> {
    let keys = || METRICS.iter().map(|metric| metric.key).collect::<Vec<_>>().join(", ");
    METRICS
        .iter()
        .find(|metric| metric.key == key)
        .ok_or_else(|| entry.place.error(format!("there is no metric '{key}'; there are {}", keys())))
}

impl Case {
    /// The points of its sweep.
    pub fn size(&self) -> usize {
        self.sweeps.0.iter().fold(1, |size, sweep| size.saturating_mul(sweep.values.len()))
    }

    /// The value of each sweep at a point. The last sweep changes fastest.
    pub fn swept_at(&self, point: usize) -> Vec<Setting> {
        let mut picked = self.sweeps.0.clone();
        let mut rest = point;
        for Setting { values, .. } in picked.iter_mut().rev() {
            let count = values.len();
            *values = vec![values[rest % count].clone()];
            rest /= count;
        }
        picked
    }

    /// Lays settings and sweeps over its own. A key is either set or swept, whichever came last.
    pub fn overlay(&mut self, settings: &[Setting], sweeps: &[Setting]) {
        let before = self.sweeps.clone();
        self.sweeps.0.retain(|sweep| settings.iter().all(|setting| setting.key != sweep.key));
        self.settings = self.settings.and(settings);
        self.sweeps = self.sweeps.and(sweeps);
        if self.sweeps != before {
            self.published.clear();
        }
    }

    fn read(&mut self, document: &Document, entries: &[Entry<'_>]) -> anyhow::Result<()> {
        let mut settings = Vec::new();
        let mut sweeps = Vec::new();
        for entry in entries {
            match entry.key {
                "paper" => {}
                "name" => self.name = entry.values()?.concat(),
                "show" => {
                    self.show =
                        entry.values()?.iter().map(|key| metric(entry, key)).collect::<Result<_, _>>()?
                }
                "sweep" => {
                    for swept in table_entries(document, entry)? {
                        anyhow::ensure!(
                            !swept.values()?.is_empty(),
                            swept.place.error("a sweep needs at least one value")
                        );
                        sweeps.push(swept.setting()?);
                    }
                }
                _ => settings.push(entry.setting()?),
            }
        }
        self.overlay(&settings, &sweeps);
        // The figures must match the sweep, so they are read once that is known.
        for paper in entries.iter().filter(|entry| entry.key == "paper") {
            for policy in table_entries(document, paper)? {
                self.read_published(document, &policy)?;
            }
        }
        Ok(())
    }

    fn read_published(&mut self, document: &Document, policy: &Entry<'_>) -> anyhow::Result<()> {
        let strategy = Strategy::named(policy.key)
            .ok_or_else(|| policy.place.error(format!("there is no policy '{}'", policy.key)))?;
        let points = self.size();
        for figures in table_entries(document, policy)? {
            let values: Option<Vec<f64>> = figures.values()?.iter().map(|value| value.parse().ok()).collect();
            let Some(values) = values.filter(|values| values.len() == points) else {
                let advice = format!("write {points} numbers, one for each point of the sweep; nan is none");
                return Err(figures.place.error(advice));
            };
            self.published.push(Published { strategy, metric: metric(&figures, figures.key)?, values });
        }
        Ok(())
    }
}

impl Scenario {
    pub fn read(document: &Document) -> anyhow::Result<Self> {
        let table = document.parse()?;
        let mut scenario = Self::default();
        let mut common = Vec::new();
        let mut sections = Vec::new();
        for entry in document.entries(&table) {
            match entry.key {
                "title" => scenario.title = entry.values()?.concat(),
                "notes" => scenario.notes = entry.values()?.join("\n"),
                "case" => sections = document.sections(&entry)?,
                _ => common.push(entry),
            }
        }
        scenario.cases[0].read(document, &common)?;
        scenario.cases.resize(sections.len().max(1), scenario.cases[0].clone());
        for (case, (_, entries)) in scenario.cases.iter_mut().zip(sections) {
            case.read(document, &entries)?;
        }
        Ok(scenario)
    }
}
