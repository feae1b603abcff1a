//! A scenario file: settings, sweeps, cases, and the figures that a paper printed for them.

use super::flags::Contestant;
use super::metrics::{METRICS, Metric};
use crate::options::settings::{Document, Entry, Setting, Settings};

/// A published figure, for each point of a case's sweep.
#[derive(Clone, Debug)]
pub struct Published {
    pub contestant: Contestant,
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

fn inner<'a>(document: &Document, entry: &Entry<'a>) -> anyhow::Result<Vec<Entry<'a>>> {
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

    /// The value of each sweep at a point. The last sweep turns fastest.
    pub fn swept_at(&self, point: usize) -> Vec<Setting> {
        let (mut picked, mut rest) = (self.sweeps.0.clone(), point);
        for Setting { values, .. } in picked.iter_mut().rev() {
            (*values, rest) = (vec![values[rest % values.len()].clone()], rest / values.len());
        }
        picked
    }

    /// Lays settings and sweeps over its own. A key is either set or swept, whichever came last.
    pub fn overlay(&mut self, settings: &[Setting], sweeps: &[Setting]) {
        let before = self.sweeps.clone();
        self.sweeps.0.retain(|sweep| settings.iter().all(|setting| setting.key != sweep.key));
        (self.settings, self.sweeps) = (self.settings.and(settings), self.sweeps.and(sweeps));
        if self.sweeps != before {
            self.published.clear();
        }
    }

    fn read(&mut self, document: &Document, entries: &[Entry<'_>]) -> anyhow::Result<()> {
        let (mut settings, mut sweeps) = (Vec::new(), Vec::new());
        for entry in entries {
            match entry.key {
                "paper" => {}
                "name" => self.name = entry.values()?.concat(),
                "show" => {
                    self.show =
                        entry.values()?.iter().map(|key| metric(entry, key)).collect::<Result<_, _>>()?
                }
                "sweep" => {
                    for swept in inner(document, entry)? {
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
        for paper in entries.iter().filter(|entry| entry.key == "paper") {
            for policy in inner(document, paper)? {
                let contestant = Contestant::named(policy.key)
                    .ok_or_else(|| policy.place.error(format!("there is no policy '{}'", policy.key)))?;
                for figures in inner(document, &policy)? {
                    let values = figures
                        .values()?
                        .iter()
                        .map(|value| value.parse().ok())
                        .collect::<Option<Vec<f64>>>();
                    let wrong = || {
                        figures.place.error(format!(
                            "write {} numbers, one for each point of the sweep; nan is none",
                            self.size()
                        ))
                    };
                    let values = values.filter(|values| values.len() == self.size()).ok_or_else(wrong)?;
                    self.published.push(Published {
                        contestant,
                        metric: metric(&figures, figures.key)?,
                        values,
                    });
                }
            }
        }
        Ok(())
    }
}

impl Scenario {
    pub fn read(document: &Document) -> anyhow::Result<Self> {
        let (table, mut scenario) = (document.parse()?, Self::default());
        let (mut common, mut sections) = (Vec::new(), Vec::new());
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
        scenario
            .cases
            .iter_mut()
            .zip(sections)
            .try_for_each(|(case, (_, entries))| case.read(document, &entries))?;
        Ok(scenario)
    }
}
