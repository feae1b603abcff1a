//! Flags as data. A key in a TOML file is a flag without its dashes, so each setting is defined once.

use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use clap::error::{ContextKind, ErrorKind};
use clap::{Args, Command, ValueHint};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::usage::{Usage, one_line};

/// The text of a TOML file.
pub struct Document {
    pub path: PathBuf,
    pub text: String,
}

/// A key, with its value and its place.
pub struct Entry<'a> {
    pub key: &'a str,
    pub value: &'a DeValue<'a>,
    pub place: Place,
}

/// A line of a file.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    path: PathBuf,
    pub line: usize,
}

impl Place {
    pub fn error(&self, cause: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("{}: line {}: {cause}", self.path.display(), self.line)
    }
}

impl Document {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Ok(Self { path: path.into(), text: airmend_agent::read_text(path)? })
    }

    fn place(&self, span: Range<usize>) -> Place {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Place { path: self.path.clone(), line }
    }

    pub fn parse(&self) -> anyhow::Result<DeTable<'_>> {
        let explain = |error: toml::de::Error| {
            let place = self.place(error.span().unwrap_or_default());
            let line = self.text.lines().nth(place.line - 1).unwrap_or_default();
            let hint = match line.split_once('=').map(|(_, value)| value.trim()) {
                Some(value) if value.starts_with('"') && value.contains('\\') => {
                    "; a backslash needs single quotes around it"
                }
                Some("True" | "TRUE" | "False" | "FALSE") => "; true and false are in lower case",
                Some(value) if !value.contains(['"', '\'']) => {
                    "; a word, or a value with a unit, needs plain quotes, as in \"100ms\""
                }
                _ => "",
            };
            place.error(format!("{}{hint}", error.message()))
        };
        DeTable::parse(&self.text).map(Spanned::into_inner).map_err(explain)
    }

    /// A table's entries, in the file's order.
    pub fn entries<'a>(&self, table: &'a DeTable<'a>) -> Vec<Entry<'a>> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let entry = |(key, value): (&'a Spanned<_>, &'a Spanned<_>)| Entry {
            key: AsRef::<str>::as_ref(key.get_ref()),
            value: value.get_ref(),
            place: self.place(key.span()),
        };
        entries.into_iter().map(entry).collect()
    }

    /// The entries of each `[[key]]` section, and where it starts.
    pub fn sections<'a>(&self, entry: &Entry<'a>) -> anyhow::Result<Vec<(Place, Vec<Entry<'a>>)>> {
        let section = |item: &'a Spanned<DeValue<'a>>| {
            Some((self.place(item.span()), self.entries(item.get_ref().as_table()?)))
        };
        let sections = entry.value.as_array().and_then(|items| items.iter().map(section).collect());
        sections.ok_or_else(|| entry.place.error(format!("write [[{}]] above each one", entry.key)))
    }
}

impl Entry<'_> {
    /// Its value, or each of a list's, as it would be written after a flag.
    pub fn values(&self) -> anyhow::Result<Vec<String>> {
        let text = |value: &DeValue<'_>| match value {
            DeValue::String(text) => Some(text.to_string()),
            DeValue::Integer(number) => {
                i128::from_str_radix(number.as_str(), number.radix()).ok().map(|number| number.to_string())
            }
            DeValue::Float(number) => Some(number.as_str().into()),
            DeValue::Boolean(switch) => Some(switch.to_string()),
            _ => None,
        };
        let values = match self.value {
            DeValue::Array(items) => items.iter().map(|item| text(item.get_ref())).collect(),
            value => text(value).map(|value| vec![value]),
        };
        values.ok_or_else(|| {
            self.place.error(format!(
                "'{}' is no section here, and takes no {}",
                self.key,
                self.value.type_str()
            ))
        })
    }

    pub fn is_section(&self) -> bool {
        self.value.is_table()
            || self.value.as_array().is_some_and(|items| items.iter().any(|item| item.get_ref().is_table()))
    }

    pub fn setting(&self) -> anyhow::Result<Setting> {
        Ok(Setting {
            key: self.key.into(),
            values: self.values()?.into_iter().map(OsString::from).collect(),
            place: Some(self.place.clone()),
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    pub key: String,
    pub values: Vec<OsString>,
    /// Nothing for one from the command line.
    pub place: Option<Place>,
}

impl Setting {
    fn error(&self, cause: &str) -> anyhow::Error {
        match &self.place {
            Some(place) => place.error(cause.replace("'--", "'").trim_start_matches("--")),
            None => Usage(cause.into()).into(),
        }
    }

    fn arguments(&self, command: &Command) -> anyhow::Result<Vec<OsString>> {
        let key = &self.key;
        let flag = format!("--{key}");
        let Some(argument) = command.get_arguments().find(|argument| argument.get_long() == Some(key)) else {
            let similar = command
                .clone()
                .try_get_matches_from([&flag])
                .err()
                .and_then(|error| Some(error.get(ContextKind::SuggestedArg)?.to_string()));
            return Err(self.error(&format!(
                "there is no setting '{key}'{}",
                similar.map_or(String::new(), |flag| format!("; did you mean '{flag}'?"))
            )));
        };
        if !argument.get_action().takes_values() {
            return match &self.values[..] {
                [value] if value == "true" => Ok(vec![flag.into()]),
                [value] if value == "false" => Ok(Vec::new()),
                _ => Err(self.error(&format!("'{key}' is true or false"))),
            };
        }
        // A file's paths count from its own folder.
        let folder = self
            .place
            .as_ref()
            .and_then(|place| place.path.parent())
            .filter(|_| argument.get_value_hint() == ValueHint::AnyPath);
        let written = |value: &OsString| {
            [format!("{flag}=").into(), folder.map_or(value.clone(), |folder| folder.join(value).into())]
                .into_iter()
                .collect()
        };
        Ok(self.values.iter().map(written).collect())
    }
}

/// Whether a key is one of these flags.
pub fn is_setting<T: Args>(key: &str) -> bool {
    T::augment_args(Command::new("airmend")).get_arguments().any(|argument| argument.get_long() == Some(key))
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings(pub Vec<Setting>);

impl Settings {
    /// These settings, with the later ones in place of those that have the same keys.
    #[cfg(feature = "sim")]
    pub fn and(&self, later: &[Setting]) -> Self {
        let kept = self.0.iter().filter(|setting| later.iter().all(|other| other.key != setting.key));
        Self(kept.chain(later).cloned().collect())
    }

    pub fn parse<T: Args>(&self) -> anyhow::Result<T> {
        let command = T::augment_args(Command::new("airmend").no_binary_name(true).disable_help_flag(true));
        let arguments =
            self.0.iter().map(|setting| setting.arguments(&command)).collect::<anyhow::Result<Vec<_>>>()?;
        command
            .try_get_matches_from(arguments.concat())
            .and_then(|matches| T::from_arg_matches(&matches))
            .map_err(|error| {
                let flag = error
                    .get(ContextKind::InvalidArg)
                    .map(ToString::to_string)
                    .filter(|_| error.kind() != ErrorKind::MissingRequiredArgument);
                self.blame_key(&flag.unwrap_or_default(), &one_line(&error))
            })
    }

    /// Gives a broken limit the line of the setting that its text starts with.
    pub fn blame(&self, Usage(cause): Usage) -> anyhow::Error {
        self.blame_key(&cause, &cause)
    }

    pub fn blame_key(&self, text: &str, cause: &str) -> anyhow::Error {
        let words = text.split([' ', ',']).map(|word| word.trim_start_matches('-'));
        let named = words.into_iter().find_map(|word| self.0.iter().find(|setting| setting.key == word));
        named.or(self.0.first()).map_or_else(|| Usage(cause.into()).into(), |setting| setting.error(cause))
    }
}
