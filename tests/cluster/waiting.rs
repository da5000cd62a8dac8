//! Waiting ends.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal};

use crate::harness::{Cluster, MIB, Mount, Process, Run, blob, eventually, write_synced};

/// Makes a directory, and exits with the errno. Python itself would retry on `EINTR`.
const MKDIR: &str = "
import ctypes, signal, sys
libc = ctypes.CDLL(None, use_errno=True)
signal.signal(signal.SIGUSR1, lambda *_: None)
signal.signal(signal.SIGWINCH, lambda *_: None)
print(flush=True)
sys.exit(libc.mkdir(sys.argv[1].encode(), 0o755) and ctypes.get_errno())";

fn stopped_cluster(options: &str) -> (Cluster, Mount) {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount_with(options);
    cluster.kill("n1");
    (cluster, mount)
}

fn blocked_call(cluster: &Cluster, mount: &Mount) -> (Child, Process) {
    let mut command = cluster.command("python3");
    command.args(["-c", MKDIR]).arg(mount.join("new"));
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut ready = BufReader::new(child.stdout.take().unwrap());
    ready.read_line(&mut String::new()).unwrap();
    let process = Process(Pid::from_child(&child));
    eventually("the call waits", || {
        process.status("State").unwrap().starts_with(['S', 'D'])
    });
    (child, process)
}

#[test]
fn a_call_waits_until_the_cluster_is_back() {
    let (cluster, mount) = stopped_cluster("");
    let (mut child, _) = blocked_call(&cluster, &mount);
    cluster.start("n1");
    assert!(child.wait().unwrap().success());
    assert!(mount.join("new").is_dir());
}

#[test]
fn a_waiting_call_yields_to_sigkill() {
    let (cluster, mount) = stopped_cluster("");
    let (mut child, process) = blocked_call(&cluster, &mount);
    process.kill();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGKILL));
}

/// The kernel interrupts a request only once.
#[test]
fn a_waiting_call_yields_to_sigkill_after_a_signal_that_it_sat_out() {
    let (cluster, mount) = stopped_cluster("");
    let (mut child, process) = blocked_call(&cluster, &mount);
    process.signal(Signal::WINCH);
    eventually("the kernel has sent its interrupt", || {
        process.status("State").unwrap().starts_with('D')
    });
    process.kill();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGKILL));
}

/// The kernel never interrupts this request.
#[test]
fn a_waiting_direct_read_yields_to_sigkill() {
    const READ: &str = "
import mmap, os, sys
fd, buffer = os.open(sys.argv[1], os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, 1 << 16)
print(flush=True)
sys.stdin.read()
os.readv(fd, [buffer])";
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount();
    write_synced(mount.join("file"), &blob(MIB, 0));
    let mut command = cluster.command("python3");
    command.args(["-c", READ]).arg(mount.join("file"));
    let mut child = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let mut ready = BufReader::new(child.stdout.take().unwrap());
    ready.read_line(&mut String::new()).unwrap();
    cluster.kill("n1");
    drop(child.stdin.take());
    let process = Process(Pid::from_child(&child));
    eventually("the read waits", || {
        process.status("State").unwrap().starts_with('D')
    });
    process.kill();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGKILL));
}

#[test]
fn a_waiting_call_yields_to_a_handled_signal() {
    let (cluster, mount) = stopped_cluster("");
    let (mut child, process) = blocked_call(&cluster, &mount);
    process.signal(Signal::USR1);
    assert_eq!(child.wait().unwrap().code(), Some(libc::EINTR));
}

#[test]
fn a_waiting_call_gets_eio_after_the_timeout() {
    let (cluster, mount) = stopped_cluster("timeout=1");
    let error = fs::create_dir(mount.join("new")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    cluster.start("n1");
    eventually("the mount serves again", || {
        fs::write(mount.join("later"), "x").is_ok()
    });
}

#[test]
fn a_mount_trusts_no_lease_after_a_suspend() {
    // To a program, a suspend is a jump of this clock alone.
    const SUSPEND: &str = r#"
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_BOOTTIME && access(WOKEN, F_OK) == 0) time->tv_sec += 3600;
    return result;
}"#;
    let cluster = Cluster::up("--nodes 1");
    fs::write(cluster.path("suspend.c"), SUSPEND).unwrap();
    (cluster.command("cc"))
        .args(["-shared", "-fPIC", "-o", "suspend.so", "suspend.c"])
        .arg(format!("-DWOKEN={:?}", cluster.path("woken")))
        .succeeds();
    let mut mounter = cluster.rdfs("mount");
    mounter.env("LD_PRELOAD", cluster.path("suspend.so"));
    let mount = cluster.mount_by(mounter, cluster.file("client.toml"), "timeout=1");
    // Unlike `stat`, this is never answered by the kernel.
    let list = || rustix::fs::listxattr(&*mount, &mut [0u8; 64]);
    eventually("the root is cached", || list().is_ok());

    cluster.kill("n1");
    fs::write(cluster.path("woken"), "").unwrap();
    assert_eq!(list(), Err(rustix::io::Errno::IO));
}

#[test]
fn fsync_never_succeeds_while_the_cluster_is_frozen() {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount_with("timeout=2");
    eventually("the file is made", || {
        File::create(mount.join("file")).is_ok()
    });
    // In a process of its own: the children of other tests would inherit our file, and wait on it.
    let script = r#"exec 3<>"$1"; kill -STOP "$2"; head -c 1M /dev/zero | dd conv=fsync >&3"#;
    let node = cluster.process("n1").0.as_raw_pid().to_string();
    (cluster.shell(script).arg(mount.join("file")).arg(node))
        .fails()
        .saying("Input/output error");
}
