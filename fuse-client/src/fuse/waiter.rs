//! Ends a request's wait when its caller gets a signal, or the mount's timeout has passed.
//!
//! The kernel sends one interrupt for a request, at the first signal, and does not say which signal
//! that was. So an interrupted request reads its caller's pending signals from `/proc` from then on.

use std::future::pending;
use std::time::{Duration, Instant};

use fuser::Errno;
use tokio::time::sleep;

use super::interrupts::Interrupt;
use crate::caller::Thread;

/// Also the least time that a request gets, so that a killed process still finishes its `close`.
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// Few programs expect `EINTR` from a file, so a signal that they handle does not cut short what
/// is merely slow, or waits for a failover.
const HANDLED_SIGNAL_GRACE: Duration = Duration::from_secs(5);

/// The caller of one request.
pub struct Waiter {
    pub thread: Thread,
    timeout: Option<Duration>,
    /// `None` for a request that the kernel may never interrupt.
    interrupt: Option<Interrupt>,
}

impl Waiter {
    pub fn new(thread: Thread, timeout: Option<Duration>, interrupt: Interrupt) -> Self {
        Self {
            thread,
            timeout,
            interrupt: Some(interrupt),
        }
    }

    /// For reads and `O_DIRECT` writes. The kernel sends most of those as background requests,
    /// which it does not interrupt, although their caller is waiting.
    pub fn without_interrupts(self) -> Self {
        Self {
            interrupt: None,
            ..self
        }
    }

    /// For work that waits for the cluster.
    pub async fn wait<T, E: Into<Errno>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Errno> {
        tokio::select! {
            biased;
            result = work => result.map_err(Into::into),
            () = self.timed_out() => Err(Errno::EIO),
            () = self.signalled() => Err(Errno::EINTR),
        }
    }

    /// For a wait for a lock, which any signal ends at once.
    pub async fn wait_for_lock<T, E: Into<Errno>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Errno> {
        let Some(interrupt) = &self.interrupt else {
            return self.wait(work).await;
        };
        tokio::select! {
            biased;
            () = interrupt.arrived() => Err(Errno::EINTR),
            result = work => result.map_err(Into::into),
            () = self.timed_out() => Err(Errno::EIO),
        }
    }

    async fn timed_out(&self) {
        match self.timeout {
            Some(timeout) => sleep(timeout).await,
            None => pending().await,
        }
    }

    /// Returns once the caller has a signal that should end the wait.
    async fn signalled(&self) {
        let start = Instant::now();
        if let Some(interrupt) = &self.interrupt {
            interrupt.arrived().await;
        }
        loop {
            sleep(SIGNAL_CHECK_INTERVAL).await;
            let is_past_grace = start.elapsed() >= HANDLED_SIGNAL_GRACE;
            let gives_up = match self.thread.pending_signals() {
                Some(signals) if signals.has_fatal => true,
                // A page fault that fails kills the process, which its handler did not ask for.
                Some(signals) => {
                    signals.has_handled && is_past_grace && !self.is_in_page_fault().await
                }
                // The caller is in another PID namespace, so the interrupt is all that we know.
                None => is_past_grace && self.interrupt.is_some(),
            };
            if gives_up {
                return;
            }
        }
    }

    async fn is_in_page_fault(&self) -> bool {
        let thread = self.thread;
        (tokio::task::spawn_blocking(move || thread.is_in_page_fault()).await).unwrap_or(false)
    }
}
