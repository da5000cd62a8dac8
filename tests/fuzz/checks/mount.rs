//! The mount's command line. An input is its arguments, with a NUL between each two.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use rdfs::mount::{Cluster, Invocation, Request, parse};

use super::{Target, Verdict, memory_to_decode, within_memory};

const LINES: &[&str] = &[
    "--help",
    "--version",
    "client.toml /mnt",
    "/etc/rdfs/client.toml:/a//b/./c /mnt -sfnv -oro,odd --json",
    "n1,192.0.2.1:7481,[2001:db8::1]:9,fe80::1%eth0:/projects /mnt -t rdfs -N 1 -r -w",
    "-o conf=\"/a,b=c\",log=/var/log/rdfs,sync_close,foreground,replace -- n1.example.org:/ /mnt",
    "n1:/ /mnt -o timeout=1.5,cache=512MiB,deadline=none,allow_other,noallow_other",
    "n1:/ /mnt -o timeout=1h30m,cache=1.5GB,deadline=1s500ms",
    "n1:/ /mnt -o timeout=99years1month1w1d,cache=18446744073709551614,deadline=1000000000ns",
    "n1:/ /mnt -o nosuid,dev,noexec,atime,async,dirsync,defaults,_netdev,x-systemd.automount",
];

#[derive(Default)]
pub struct Mount;

impl Target for Mount {
    fn seeds() -> Vec<Vec<u8>> {
        Vec::from_iter(LINES.iter().map(|line| line.replace(' ', "\0").into()))
    }

    fn check(&self, input: &[u8]) -> Verdict {
        let words = input.split(|&byte| byte == 0).map(OsStr::from_bytes);
        let mut arguments = Vec::from_iter(words.map(OsString::from));
        let invocation = match within_memory(memory_to_decode(input), || parse(&arguments, true)) {
            Ok(invocation) => invocation,
            Err(error) => {
                assert!(!format!("{error:#}").is_empty());
                return Verdict::Refused;
            }
        };
        arguments.insert(0, "-s".into());
        assert_eq!(parse(&arguments, true).unwrap(), invocation);
        if let Invocation::Mount(request) = invocation {
            check_limits(&request);
            check_round_trip(*request);
        }
        Verdict::Accepted
    }
}

fn check_limits(request: &Request) {
    let subdirectory = request.source.subdirectory.as_os_str().as_bytes();
    let names = subdirectory.strip_prefix(b"/").unwrap();
    let is_name = |name: &[u8]| !matches!(name, b"" | b"." | b"..");
    assert!(names.is_empty() || names.split(|&byte| byte == b'/').all(is_name));

    let options = &request.options;
    for time in [options.timeout, options.deadline].into_iter().flatten() {
        assert!(!time.is_zero() && Instant::now().checked_add(time).is_some());
    }
}

/// A request means the same when it is written out in full, whoever makes it.
fn check_round_trip(mut request: Request) {
    if let Cluster::Hosts(hosts) = &request.source.cluster {
        let hosts = Vec::from_iter(hosts.iter().map(ToString::to_string));
        request.source_as_typed = (hosts.join(",") + ":").into();
        request.source_as_typed.push(&request.source.subdirectory);
    }
    let Some(options) = written_options(&request) else {
        return;
    };
    let mut arguments = Vec::<OsString>::new();
    arguments.extend(options.into_iter().flat_map(|option| ["-o".into(), option]));
    arguments.extend((request.namespace.iter()).flat_map(|name| ["-N".into(), name.clone()]));
    arguments.extend(request.fake.then(|| "-f".into()));
    arguments.extend(request.verbose.then(|| "-v".into()));
    let source = request.source_as_typed.clone();
    arguments.extend(["--".into(), source, request.mountpoint.clone().into()]);
    let request = Invocation::Mount(Box::new(request));
    assert_eq!(parse(&arguments, false).unwrap(), request);
}

/// `None` if a path holds a quote, for which there is no escape.
fn written_options(Request { options, .. }: &Request) -> Option<Vec<OsString>> {
    let flags = [
        ("ro", options.read_only),
        ("allow_other", options.allow_other),
        ("sync_close", options.sync_close),
        ("foreground", options.foreground),
        ("replace", options.replace),
    ];
    let flags = (flags.into_iter()).filter_map(|(name, is_set)| is_set.then_some(name));
    let flags = flags.chain(options.kernel.iter().copied());
    let mut written = Vec::from_iter(flags.map(OsString::from));

    let time = |name, time: Duration| format!("{name}={}ns", time.as_nanos()).into();
    written.extend(options.timeout.map(|it| time("timeout", it)));
    written.extend(options.deadline.map(|it| time("deadline", it)));
    written.extend(options.cache_bytes.map(|it| format!("cache={it}").into()));
    for (name, path) in [("conf", &options.conf), ("log", &options.log)] {
        let Some(path) = path else { continue };
        let path = path.as_os_str().as_bytes();
        if path.contains(&b'"') {
            return None;
        }
        written.push(OsStr::from_bytes(&[name.as_bytes(), b"=\"", path, b"\""].concat()).into());
    }
    Some(written)
}
