//! Where a long-running process logs. `RDFS_LOG` chooses how much, as in `info` or `rdfs_node=debug`.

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

pub fn to_stderr() {
    tracing_subscriber::fmt()
        .with_env_filter(filter())
        .with_ansi(false)
        .log_internal_errors(false)
        .with_writer(io::stderr)
        .init();
}

pub fn to_syslog() {
    // SAFETY: the name is a static C string, so it outlives the log.
    unsafe { libc::openlog(c"mount.rdfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    tracing_subscriber::fmt()
        .with_env_filter(filter())
        .with_ansi(false)
        .without_time()
        .with_writer(Syslog(libc::LOG_INFO))
        .init();
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
}

/// Makes each write a message of this priority.
struct Syslog(libc::c_int);

impl MakeWriter<'_> for Syslog {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self(self.0)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        Self(match *event.level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            Level::INFO => libc::LOG_INFO,
            _ => libc::LOG_DEBUG,
        })
    }
}

impl Write for Syslog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let message = CString::new(output::plain(String::from_utf8_lossy(bytes).trim()))?;
        // SAFETY: the format takes exactly one C string, and gets one.
        unsafe { libc::syslog(self.0, c"%s".as_ptr(), message.as_ptr()) };
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
