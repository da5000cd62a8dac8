//! Ends a wait when the caller is signalled, or the mount's timeout has passed.
//!
//! The FUSE library does not pass on the kernel's interrupts, so we look at the caller's pending
//! signals ourselves.

use std::time::{Duration, Instant};

use fuser::Errno;
use tokio::time::sleep;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Few programs expect `EINTR` from a file, so a signal that they handle does not cut short what
/// is merely slow, or waits for a failover.
const HANDLED_SIGNAL_GRACE: Duration = Duration::from_secs(5);

const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// Signals that arrive all the time, and never mean "stop waiting".
const ROUTINE: u64 = bit(libc::SIGCHLD)
    | bit(libc::SIGWINCH)
    | bit(libc::SIGURG)
    | bit(libc::SIGPROF)
    | bit(libc::SIGVTALRM)
    | bit(libc::SIGCONT)
    | bit(libc::SIGSTOP)
    | bit(libc::SIGTSTP);

#[derive(Clone, Copy)]
pub struct Patience {
    /// The calling thread; 0 for the kernel itself, or for a process that we cannot see.
    pub thread: u32,
    pub timeout: Option<Duration>,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Signals {
    /// Those that are neither blocked nor ignored.
    pending: u64,
    caught: u64,
}

impl Signals {
    fn parse(status: &str) -> Self {
        let mask = |field: &str| {
            let value = status.lines().find_map(|line| line.strip_prefix(field));
            value
                .and_then(|value| u64::from_str_radix(value.trim(), 16).ok())
                .unwrap_or(0)
        };
        Self {
            pending: (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") & !mask("SigIgn:"),
            caught: mask("SigCgt:"),
        }
    }
}

impl Patience {
    fn signals(self) -> Signals {
        let status = std::fs::read(format!("/proc/{}/status", self.thread)).unwrap_or_default();
        Signals::parse(&String::from_utf8_lossy(&status))
    }

    /// A page fault that fails kills the process, which is not what its signal asked for.
    ///
    /// The read blocks while the process is in `execve`, which may be closing one of our files.
    async fn is_in_page_fault(self) -> bool {
        let path = format!("/proc/{}/syscall", self.thread);
        let call = tokio::task::spawn_blocking(|| std::fs::read(path)).await;
        matches!(call, Ok(Ok(call)) if call.starts_with(b"-1 "))
    }

    /// For work that waits for the cluster.
    pub async fn wait<T, E: Into<Errno>>(
        self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Errno> {
        let give_up = async {
            let start = Instant::now();
            loop {
                sleep(POLL_INTERVAL).await;
                if self
                    .timeout
                    .is_some_and(|timeout| start.elapsed() >= timeout)
                {
                    return Errno::EIO;
                }
                let Signals { pending, caught } = self.signals();
                let (fatal, handled) = (pending & !ROUTINE & !caught, pending & !ROUTINE & caught);
                if fatal != 0
                    || handled != 0
                        && start.elapsed() >= HANDLED_SIGNAL_GRACE
                        && !self.is_in_page_fault().await
                {
                    return Errno::EINTR;
                }
            }
        };
        tokio::select! {
            biased;
            result = work => result.map_err(Into::into),
            errno = give_up => Err(errno),
        }
    }

    /// For a wait for a lock, which any signal ends at once.
    pub async fn wait_for_lock<T, E: Into<Errno>>(
        self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Errno> {
        let signalled = async {
            while self.signals().pending == 0 {
                sleep(POLL_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            () = signalled => Err(Errno::EINTR),
            result = self.wait(work) => result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocked_and_ignored_signals_are_not_pending() {
        let status = "Name:\tx\nSigPnd:\t0000000000000100\nShdPnd:\t0000000000002003\n\
                      SigBlk:\t0000000000000001\nSigIgn:\t0000000000000002\nSigCgt:\t0000000000002000\n";
        let expected = Signals {
            pending: bit(libc::SIGKILL) | bit(libc::SIGALRM),
            caught: bit(libc::SIGALRM),
        };
        assert_eq!(Signals::parse(status), expected);
        assert_eq!(Signals::parse(""), Signals::default());
    }
}
