//! Runs the work of a request, and sends its reply.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fuser::{Errno, Request, RequestId};
use tokio::runtime::{EnterGuard, Handle};

use super::interrupts::Interrupts;
use super::replies::Reply;
use super::waiter::Waiter;
use crate::caller::Thread;
use crate::fs::Fs;

pub struct Dispatcher {
    pub fs: Arc<Fs>,
    runtime: Handle,
    timeout: Option<Duration>,
    interrupts: Interrupts,
}

impl Dispatcher {
    pub fn new(fs: Arc<Fs>, runtime: Handle, timeout: Option<Duration>) -> Self {
        Self {
            fs,
            runtime,
            timeout,
            interrupts: Interrupts::default(),
        }
    }

    /// For a call on the file system that does not wait, but may start tasks.
    pub fn enter_runtime(&self) -> EnterGuard<'_> {
        self.runtime.enter()
    }

    pub fn waiter(&self, request: &Request) -> Waiter {
        let interrupt = self.interrupts.of(request.request_id());
        Waiter::new(Thread(request.pid()), self.timeout, interrupt)
    }

    pub fn interrupt(&self, request: RequestId) -> Result<(), Errno> {
        self.interrupts.deliver(request)
    }

    /// Like [`Self::run`], for work that a signal or the timeout may end at any point.
    pub fn answer<R: Reply, T: Send + 'static, E: Into<Errno> + Send + 'static, F>(
        &self,
        request: &Request,
        reply: R,
        send: impl FnOnce(R, T) + Send + 'static,
        work: impl FnOnce(Arc<Fs>) -> F,
    ) where
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        self.answer_for(self.waiter(request), reply, send, work);
    }

    pub fn answer_for<R: Reply, T: Send + 'static, E: Into<Errno> + Send + 'static, F>(
        &self,
        waiter: Waiter,
        reply: R,
        send: impl FnOnce(R, T) + Send + 'static,
        work: impl FnOnce(Arc<Fs>) -> F,
    ) where
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        // Boxed at once, or each layer around it would copy its kilobytes.
        let work = Box::pin(work(self.fs.clone()));
        self.run(reply, send, async move { waiter.wait(work).await });
    }

    /// Answers on this thread if the work needs no waiting, which saves two thread switches.
    pub fn run<R: Reply, T>(
        &self,
        reply: R,
        send: impl FnOnce(R, T) + Send + 'static,
        work: impl Future<Output = Result<T, Errno>> + Send + 'static,
    ) {
        let _runtime = self.runtime.enter();
        let mut task = Box::pin(async move {
            match work.await {
                Ok(value) => send(reply, value),
                Err(errno) => reply.fail(errno),
            }
        });
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())) == Poll::Pending {
            self.runtime.spawn(task);
        }
    }
}
