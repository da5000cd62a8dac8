//! Where a long-running process logs. `RDFS_LOG` chooses how much, as in `info` or `rdfs_node=debug`,
//! and `RDFS_LOG_FORMAT` between `text` and `json`.

use std::ffi::CString;
use std::io::{self, Write};

use tracing::{Level, Metadata};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::MakeWriter;

use crate::output;

/// The libraries report every retry to a node that is down, which rdfs says once itself.
const QUIET: &str = "warn,openraft=off,quinn=error,fuser=error";

fn filter() -> EnvFilter {
    let wanted = std::env::var("RDFS_LOG").unwrap_or_default();
    if wanted.is_empty() {
        return EnvFilter::new(QUIET);
    }
    EnvFilter::try_new(wanted).unwrap_or_else(|error| {
        output::warn(format!("ignoring RDFS_LOG: {error}"));
        EnvFilter::new(QUIET)
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    /// One object a line.
    Json,
}

impl Format {
    pub fn chosen() -> Self {
        let wanted = std::env::var("RDFS_LOG_FORMAT").unwrap_or_default();
        match &*wanted.to_lowercase() {
            "json" => Self::Json,
            "" | "text" => Self::Text,
            _ => {
                output::warn(format!(
                    "ignoring RDFS_LOG_FORMAT: {wanted:?} is neither text nor json"
                ));
                Self::Text
            }
        }
    }

    /// An event as one line, whatever names it quotes.
    fn line(self, event: &[u8]) -> String {
        let event = String::from_utf8_lossy(event);
        match self {
            Self::Text => output::plain(event.trim()),
            Self::Json => output::plain_json(event.trim()),
        }
    }
}

pub fn to_stderr(format: Format) {
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter())
        .with_ansi(false)
        .log_internal_errors(false)
        .with_writer(move || Stderr(format));
    match format {
        Format::Text => log.init(),
        Format::Json => {
            log.json().flatten_event(true).init();
            log_panics();
        }
    }
}

pub fn to_syslog(format: Format) {
    // SAFETY: the name is a static C string, so it outlives the log.
    unsafe { libc::openlog(c"mount.rdfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter())
        .with_ansi(false)
        .with_writer(Syslog(libc::LOG_INFO, format));
    match format {
        Format::Text => log.without_time().init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
    log_panics();
}

fn log_panics() {
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
}

/// Makes each write a line.
struct Stderr(Format);

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        output::to_stderr(&(self.0.line(bytes) + "\n"));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Makes each write a message of this priority.
struct Syslog(libc::c_int, Format);

impl MakeWriter<'_> for Syslog {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self(self.0, self.1)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        let priority = match *event.level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            Level::INFO => libc::LOG_INFO,
            _ => libc::LOG_DEBUG,
        };
        Self(priority, self.1)
    }
}

impl Write for Syslog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let message = CString::new(self.1.line(bytes))?;
        // SAFETY: the format takes exactly one C string, and gets one.
        unsafe { libc::syslog(self.0, c"%s".as_ptr(), message.as_ptr()) };
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
