//! A process: a tokio runtime of its own, which runs only when it is given a turn.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::future::LocalBoxFuture;
use futures_util::task::AtomicWaker;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

use super::ProcessId;
use super::clock::Readings;
use super::hooks::{self, Pause};
use super::host::{Host, poke, running_process};

pub(super) struct Process {
    pub host: &'static Host,
    main: LocalBoxFuture<'static, ()>,
    main_waker: Arc<MainWaker>,
    runtime: Runtime,
}

/// Tells a wake-up of the main future from the end of a turn.
struct MainWaker {
    is_woken: AtomicBool,
    runtime: AtomicWaker,
}

impl Wake for MainWaker {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Relaxed);
        self.runtime.wake();
    }
}

impl Process {
    /// A turn can end after every `tasks_at_once` tasks.
    pub fn new(
        host: &'static Host,
        clocks: Readings,
        tasks_at_once: u32,
        main: LocalBoxFuture<'static, ()>,
    ) -> Self {
        let mut builder = Builder::new_current_thread();
        builder.enable_all().event_interval(tasks_at_once);
        builder.on_thread_start(|| panic!("a simulated process has started a real thread"));
        let runtime = host.enter(clocks, || builder.build());
        Self {
            host,
            main,
            main_waker: Arc::new(MainWaker {
                is_woken: true.into(),
                runtime: AtomicWaker::new(),
            }),
            runtime: runtime.expect("a runtime needs only a few descriptors"),
        }
    }

    pub fn door(&self) -> Door {
        Door {
            process: self.host.process,
            runtime: self.runtime.handle().clone(),
        }
    }

    /// Runs it until it pauses, or until its main future ends, which gives `None`.
    pub fn take_turn(&mut self, clocks: Readings, looks: u32) -> Option<Pause> {
        let (host, mut has_begun) = (self.host, false);
        let main_waker = Waker::from(self.main_waker.clone());
        let turn = poll_fn(|context| {
            if !std::mem::replace(&mut has_begun, true) {
                hooks::begin_turn(looks, context.waker().clone());
                let readers = host.network.lock().take_readers(host.machine, host.process);
                readers.into_iter().for_each(Waker::wake);
            }
            self.main_waker.runtime.register(context.waker());
            let mut pause = hooks::take_pause();
            if self.main_waker.is_woken.swap(false, Relaxed) {
                let context = &mut Context::from_waker(&main_waker);
                if self.main.as_mut().poll(context).is_ready() {
                    return Poll::Ready(None);
                }
                // It may have set a timer or woken a task since the runtime looked.
                pause.take_if(|pause| *pause != Pause::Preempted);
            }
            pause.map_or(Poll::Pending, |pause| Poll::Ready(Some(pause)))
        });
        host.enter(clocks, || self.runtime.block_on(turn))
    }

    /// Its destructors run, but nothing that they send or write gets out.
    pub fn destroy(self, clocks: Readings) {
        let host = self.host;
        host.fuse.light(0);
        host.enter(clocks, || {
            let inside = self.runtime.enter();
            drop(self.main);
            drop(inside);
            drop(self.runtime);
            let readers = host.network.lock().close_all_of(host.process);
            drop(readers);
        });
        host.fuse.replace();
    }
}

/// A way to run work inside a process, as the kernel does with a mount's daemon.
#[derive(Clone)]
pub struct Door {
    process: ProcessId,
    runtime: Handle,
}

struct PokeOnDrop(Option<ProcessId>);

impl Drop for PokeOnDrop {
    fn drop(&mut self) {
        self.0.into_iter().for_each(poke);
    }
}

impl Door {
    /// Nothing happens if the process has ended.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(work);
        poke(self.process);
    }

    /// For a task of another process. `None` if this one ends first. Dropping it abandons the work.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (mut reply, replied) = oneshot::channel();
        let (caller, _callee) = (
            PokeOnDrop(running_process()),
            PokeOnDrop(Some(self.process)),
        );
        self.spawn(async move {
            let _caller = caller;
            tokio::select! {
                biased;
                result = work => drop(reply.send(result)),
                () = reply.closed() => {}
            }
        });
        replied.await.ok()
    }
}
