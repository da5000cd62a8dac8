//! The C library's clocks, randomness and waiting, replaced for the thread that simulates.
//!
//! A function that this program defines takes the place of the library's, also for the standard
//! library and for every dependency. So a hash table's order, a TLS key, and a timer of `quinn` or
//! `openraft` all follow the seed, and no new code can read a real clock by mistake.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_int, c_long, c_uint, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::task::Waker;
use std::time::Duration;

use fastrand::Rng;

use super::clock::Readings;

const PROCESS_ID: libc::pid_t = 1000;

/// Why a process has stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// It has nothing to do, for this long by its own clock or until something wakes it.
    Idle(Option<Duration>),
    /// It has more to do, but its turn is over.
    Preempted,
}

thread_local! {
    static ENTROPY: Cell<Option<u64>> = const { Cell::new(None) };
    static CLOCKS: Cell<Option<Readings>> = const { Cell::new(None) };
    /// How many more times the running process may look for I/O before its turn is over.
    static LOOKS_LEFT: Cell<u32> = const { Cell::new(0) };
    static PAUSE: Cell<Option<Pause>> = const { Cell::new(None) };
    static ON_PAUSE: RefCell<Option<Waker>> = const { RefCell::new(None) };
}

/// From now on, all randomness on this thread follows from the seed.
pub fn seed_thread(seed: u64) {
    ENTROPY.set(Some(seed));
    fastrand::seed(!seed);
}

/// `None` outside a simulated process.
pub fn set_clocks(clocks: Option<Readings>) {
    CLOCKS.set(clocks);
}

pub fn begin_turn(looks: u32, on_pause: Waker) {
    LOOKS_LEFT.set(looks);
    PAUSE.set(None);
    ON_PAUSE.set(Some(on_pause));
}

pub fn take_pause() -> Option<Pause> {
    PAUSE.take()
}

/// The library's own function of that name.
macro_rules! original {
    ($name:literal as $kind:ty) => {{
        static FOUND: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
        // SAFETY: the caller names a function of the C library, with its type.
        unsafe { std::mem::transmute::<*mut c_void, $kind>(find(&FOUND, $name)) }
    }};
}

fn find(found: &AtomicPtr<c_void>, name: &CStr) -> *mut c_void {
    if found.load(Relaxed).is_null() {
        // SAFETY: `name` ends in a zero.
        found.store(
            unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) },
            Relaxed,
        );
    }
    found.load(Relaxed)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> c_int {
    let Some(clocks) = CLOCKS.get() else {
        let real = original!(
            c"clock_gettime" as unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> c_int
        );
        // SAFETY: the arguments are the caller's.
        return unsafe { real(clock, time) };
    };
    let reading = match clock {
        libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE => clocks.wall,
        libc::CLOCK_BOOTTIME => clocks.since_boot,
        _ => clocks.awake,
    };
    let reading = libc::timespec {
        tv_sec: reading.as_secs() as libc::time_t,
        tv_nsec: reading.subsec_nanos().into(),
    };
    // SAFETY: the caller gives room for one.
    unsafe { time.write(reading) };
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getpid() -> libc::pid_t {
    match CLOCKS.get() {
        Some(_) => PROCESS_ID,
        None => original!(c"getpid" as extern "C" fn() -> libc::pid_t)(),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, flags: c_uint) -> isize {
    let Some(seed) = ENTROPY.get() else {
        let real =
            original!(c"getrandom" as unsafe extern "C" fn(*mut c_void, usize, c_uint) -> isize);
        // SAFETY: the arguments are the caller's.
        return unsafe { real(buffer, length, flags) };
    };
    let mut rng = Rng::with_seed(seed);
    for offset in 0..length {
        // SAFETY: the caller gives room for `length` bytes.
        unsafe { buffer.cast::<u8>().add(offset).write(rng.u8(..)) };
    }
    ENTROPY.set(Some(rng.get_seed()));
    length as isize
}

/// `ring` asks for randomness by number. On Linux, whole numbers reach a function with a variable
/// list of arguments just as they reach this one.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    if number == libc::SYS_getrandom && ENTROPY.get().is_some() {
        // SAFETY: these are the arguments of that call.
        return unsafe { getrandom(a as *mut c_void, b, c as c_uint) as c_long };
    }
    let real = original!(c"syscall" as unsafe extern "C" fn(c_long, ...) -> c_long);
    // SAFETY: the arguments are the caller's.
    unsafe { real(number, a, b, c, d, e, f) }
}

/// Tokio calls this between tasks, and to sleep until its next timer. That is how the simulation
/// learns when a process next has something to do.
#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_wait(
    epoll: c_int,
    events: *mut libc::epoll_event,
    room: c_int,
    milliseconds: c_int,
) -> c_int {
    if CLOCKS.get().is_none() {
        let real = original!(
            c"epoll_wait"
                as unsafe extern "C" fn(c_int, *mut libc::epoll_event, c_int, c_int) -> c_int
        );
        // SAFETY: the arguments are the caller's.
        return unsafe { real(epoll, events, room, milliseconds) };
    }
    LOOKS_LEFT.set(LOOKS_LEFT.get().saturating_sub(1));
    let pause = match u64::try_from(milliseconds) {
        Ok(0) if LOOKS_LEFT.get() > 0 => return 0,
        Ok(0) => Pause::Preempted,
        limit => Pause::Idle(limit.ok().map(Duration::from_millis)),
    };
    PAUSE.set(Some(pause));
    ON_PAUSE.with_borrow(|waker| waker.iter().for_each(Waker::wake_by_ref));
    0
}
