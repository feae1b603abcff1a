//! The log on standard error: `tracing` events, one line each.

use std::fmt::{self, Write as _};
use std::time::SystemTime;

use clap::{ArgAction, Args};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};
use tracing_subscriber::filter::Targets;

use crate::output::printable;
use crate::stderr_queue;

#[derive(Args, Debug)]
pub struct LogOptions {
    /// Log more. Twice logs everything. RUST_LOG sets levels by module, such as airmend_agent=debug
    #[arg(short, long, global = true, action = ArgAction::Count)]
    verbose: u8,

    /// Log only warnings. Twice logs only the error that ends the command
    #[arg(short, long, global = true, action = ArgAction::Count)]
    quiet: u8,
}

impl LogOptions {
    /// The level that the flags ask for. Each `-v` undoes a `-q`.
    fn level(&self) -> Option<LevelFilter> {
        match i16::from(self.verbose) - i16::from(self.quiet) {
            ..=-2 => Some(LevelFilter::ERROR),
            -1 => Some(LevelFilter::WARN),
            0 => None,
            1 => Some(LevelFilter::DEBUG),
            2.. => Some(LevelFilter::TRACE),
        }
    }

    /// Starts the log. `muted` is a target that the command does not want, unless the user asks for more.
    /// With `is_daemon` each line starts with the time, unless the journal adds that.
    pub fn install(&self, muted: Option<&str>, is_daemon: bool) {
        let directives = std::env::var_os("RUST_LOG").unwrap_or_default();
        let directives = directives.to_string_lossy();
        let parsed = (!directives.is_empty()).then(|| directives.parse::<Targets>()).transpose();
        let by_module = parsed.as_ref().ok().cloned().flatten().unwrap_or_default();
        let level = self.level().or(by_module.default_level()).unwrap_or(LevelFilter::INFO);
        let mut filter = by_module.with_default(level);
        if let Some(target) = muted.filter(|target| !filter.would_enable(target, &Level::DEBUG)) {
            filter = filter.with_target(target, LevelFilter::OFF);
        }
        _ = tracing::subscriber::set_global_default(StderrLog {
            filter,
            has_time: is_daemon && !goes_to_journal(),
        });
        if let Err(error) = parsed {
            tracing::warn!("warning: RUST_LOG is ignored: {error}");
        }
    }
}

/// Writes one line, whatever the level. Text from outside cannot steer a terminal.
pub fn write_line(text: &str) {
    stderr_queue::push(to_line(text));
}

fn to_line(text: &str) -> String {
    format!("airmend: {}\n", printable(text))
}

/// systemd names the device and the inode of the stream that leads to its journal (systemd.exec(5)).
#[cfg(unix)]
fn goes_to_journal() -> bool {
    let stream =
        rustix::fs::fstat(std::io::stderr()).map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

#[cfg(not(unix))]
fn goes_to_journal() -> bool {
    false
}

/// airmend opens no spans, so it can do without `tracing-subscriber`'s registry, which a small flash would feel.
struct StderrLog {
    filter: Targets,
    has_time: bool,
}

impl Subscriber for StderrLog {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && self.filter.would_enable(metadata.target(), metadata.level())
    }

    fn event(&self, event: &Event<'_>) {
        let prefix = match *event.metadata().level() {
            Level::TRACE => "trace: ",
            Level::DEBUG => "debug: ",
            _ => "",
        };
        let mut line = Line(prefix.into());
        event.record(&mut line);
        let time = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        stderr_queue::push(if self.has_time {
            format!("{time} {}", to_line(&line.0))
        } else {
            to_line(&line.0)
        });
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

/// An event's message, then its other fields as `name=value`.
struct Line(String);

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        _ = match field.name() {
            "message" => write!(self.0, "{value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        };
    }
}
