//! A loopback interface for each test.

use std::cell::Cell;
use std::process::Command;

use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::Run;

/// Moves this thread, and all that it starts from now on, into a network namespace of its own.
/// Otherwise another test could take the port of a node that is stopped.
pub fn isolate() {
    thread_local!(static IS_ISOLATED: Cell<bool> = const { Cell::new(false) });
    if !IS_ISOLATED.replace(true) {
        // SAFETY: only unsharing the table of open files is unsafe.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("no network namespace");
        (Command::new("ip").args(["link", "set", "lo", "up"])).succeeds();
    }
}
