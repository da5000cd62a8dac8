//! What a simulation puts in place of sockets, threads, other programs and the terminal.
//!
//! Outside a simulation there is no [`Environment`], and each function here does the real thing.
//! Clocks and randomness need nothing here: the simulation replaces those in the C library, where
//! our dependencies read them too. The disk's counterpart is in the node's `storage::disk`.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::AsyncUdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

pub trait Environment: Sync {
    /// Port 0 means any free one.
    fn bind(&self, address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>>;

    /// How long blocking work waits for its thread.
    fn thread_delay(&self) -> Duration;

    /// Runs `work` in no time, and says how long it would have waited for the disk.
    fn disk_time(&self, work: &mut dyn FnMut()) -> Duration;

    fn run_program(&self, words: &[String]) -> io::Result<()>;

    fn print(&self, channel: Channel, text: &str);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Output,
    Errors,
}

thread_local! {
    static SIMULATED: Cell<Option<&'static dyn Environment>> = const { Cell::new(None) };
}

/// Sets the environment of whatever this thread runs next.
pub fn simulate(environment: Option<&'static dyn Environment>) {
    SIMULATED.set(environment);
}

pub fn simulated() -> Option<&'static dyn Environment> {
    SIMULATED.get()
}

/// Runs slow work on a thread that may block. It must not wait for another task.
pub fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    match simulated() {
        #[allow(clippy::disallowed_methods, reason = "this is the seam")]
        None => tokio::task::spawn_blocking(work),
        Some(environment) => tokio::spawn(imitate_thread(environment, Box::new(work))),
    }
}

/// Like [`unblock`], for work that sends many results and waits while `ahead` of them are unread.
/// Sending fails once the receiver is gone.
pub fn unblock_many<T: Send + 'static>(
    ahead: usize,
    work: impl FnOnce(&mut dyn FnMut(T) -> bool) + Send + 'static,
) -> mpsc::Receiver<T> {
    let (sender, receiver) = mpsc::channel(ahead);
    if simulated().is_none() {
        unblock(move || work(&mut |result| sender.blocking_send(result).is_ok()));
        return receiver;
    }
    let all = unblock(move || {
        let mut results = Vec::new();
        work(&mut |result| {
            results.push(result);
            true
        });
        results
    });
    tokio::spawn(async move {
        for result in all.await.into_iter().flatten() {
            // It fails only if nobody wants the rest.
            let _ = sender.send(result).await;
        }
    });
    receiver
}

async fn imitate_thread<T>(
    environment: &'static dyn Environment,
    work: Box<dyn FnOnce() -> T + Send>,
) -> T {
    pause(environment.thread_delay()).await;
    let (mut work, mut result) = (Some(work), None);
    let time = environment.disk_time(&mut || result = work.take().map(|work| work()));
    pause(time).await;
    result.expect("an environment runs the work that it is given")
}

/// A timer would round no time up to a millisecond.
async fn pause(time: Duration) {
    if !time.is_zero() {
        tokio::time::sleep(time).await;
    }
}
