//! The `-o` options of a mount. Where two disagree, the later one wins.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rdfs_common::spelling::suggest;
use rdfs_common::units::{parse_deadline, parse_seconds, parse_size};

const OWN_FLAGS: &[&str] = &[
    "ro",
    "rw",
    "sync_close",
    "foreground",
    "replace",
    "allow_other",
    "noallow_other",
];
const OWN_VALUES: &[&str] = &["conf", "log", "timeout", "cache", "deadline", "snapshot"];

/// For the kernel, in groups whose members cancel each other.
const KERNEL: &[&[&str]] = &[
    &["suid", "nosuid"],
    &["dev", "nodev"],
    &["exec", "noexec"],
    &["atime", "noatime"],
    &["sync", "async"],
    &["dirsync"],
];

/// Meant for mount(8) or systemd, or true of every rdfs mount, or of no effect on one.
#[rustfmt::skip]
const IGNORED: &[&str] = &[
    "_netdev", "nofail", "auto", "noauto", "defaults", "comment", "user", "nouser", "users",
    "nousers", "owner", "noowner", "group", "nogroup", "helper", "uhelper", "relatime",
    "norelatime", "strictatime", "nostrictatime", "diratime", "nodiratime", "lazytime",
    "nolazytime", "iversion", "noiversion", "nomand", "silent", "loud", "default_permissions",
];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    pub conf: Option<PathBuf>,
    pub log: Option<PathBuf>,
    pub snapshot: Option<OsString>,
    pub timeout: Option<Duration>,
    pub deadline: Option<Duration>,
    pub cache_bytes: Option<u64>,
    pub sync_close: bool,
    pub foreground: bool,
    pub replace: bool,
    pub read_only: bool,
    pub allow_other: bool,
    pub kernel: Vec<&'static str>,
}

impl Options {
    /// Root's mount behaves as any other file system does. FUSE would make it private.
    pub fn defaults(is_root: bool) -> Self {
        Self {
            allow_other: is_root,
            ..Self::default()
        }
    }

    /// Takes in a comma-separated list. A value in double quotes may hold commas.
    pub fn add(&mut self, list: &OsStr, sloppy: bool) -> Result<()> {
        let mut quoted = false;
        let options = list.as_bytes().split(|&byte| {
            quoted ^= byte == b'"';
            byte == b',' && !quoted
        });
        for option in options
            .map(<[u8]>::trim_ascii)
            .filter(|option| !option.is_empty())
        {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
            let known = (self.set(&name, parts.next().map(unquote)))
                .with_context(|| format!("mount option `{name}`"))?;
            if !known && !sloppy {
                let names = [
                    OWN_VALUES,
                    OWN_FLAGS,
                    &KERNEL.concat(),
                    &["_netdev", "nofail"],
                ];
                bail!(
                    "unknown mount option `{name}`; {}",
                    suggest(&name, names.concat())
                );
            }
        }
        ensure!(!quoted, "a quote in the mount options is not closed");
        Ok(())
    }

    /// Says whether the option is known.
    fn set(&mut self, name: &str, value: Option<&OsStr>) -> Result<bool> {
        let given = || (value.filter(|value| !value.is_empty())).context("it needs a value");
        if value.is_some() && (OWN_FLAGS.contains(&name) || KERNEL.concat().contains(&name)) {
            bail!("it takes no value");
        }
        match name {
            "conf" => self.conf = Some(given()?.into()),
            "log" => self.log = Some(given()?.into()),
            "snapshot" => self.snapshot = Some(given()?.into()),
            "timeout" => {
                let timeout = parse_seconds(&given()?.to_string_lossy())?;
                self.timeout = Some(timeout).filter(|timeout| !timeout.is_zero());
            }
            "deadline" => self.deadline = parse_deadline(&given()?.to_string_lossy())?,
            "cache" => self.cache_bytes = Some(parse_size(&given()?.to_string_lossy())?),
            "ro" | "rw" => self.read_only = name == "ro",
            "allow_other" | "noallow_other" => self.allow_other = name == "allow_other",
            "sync_close" => self.sync_close = true,
            "foreground" => self.foreground = true,
            "replace" => self.replace = true,
            "remount" => {
                bail!("a mount's options cannot be changed; mount again with `-o replace`")
            }
            _ if IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-") => {}
            _ => {
                let Some(group) = KERNEL.iter().find(|group| group.contains(&name)) else {
                    return Ok(false);
                };
                self.kernel.retain(|option| !group.contains(option));
                self.kernel
                    .extend(group.iter().find(|&&option| option == name));
            }
        }
        Ok(true)
    }
}

fn unquote(value: &[u8]) -> &OsStr {
    OsStr::from_bytes(match value {
        [b'"', inner @ .., b'"'] => inner,
        _ => value,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(list: &str, sloppy: bool) -> Result<Options> {
        let mut options = Options::defaults(true);
        options.add(list.as_ref(), sloppy).map(|()| options)
    }

    #[test]
    fn what_fstab_says_to_others_is_ignored() {
        let list = "rw,defaults,_netdev,nofail,user=ann,x-systemd.automount,comment=\"a,b\",,";
        assert_eq!(parse(list, false).unwrap(), Options::defaults(true));
    }

    #[test]
    fn values_are_read_as_people_write_them() {
        let options = parse("conf=\"/a,b=c\",timeout=30,cache=1GiB", false).unwrap();
        assert_eq!(options.conf, Some("/a,b=c".into()));
        assert_eq!(options.timeout, Some(Duration::from_secs(30)));
        assert_eq!(options.cache_bytes, Some(1 << 30));
    }

    #[test]
    fn only_a_sloppy_mount_overlooks_an_unknown_option() {
        let error = parse("timeot=3", false).unwrap_err().to_string();
        assert!(error.ends_with("did you mean `timeout`?"), "{error}");
        assert!(parse("timeot=3", true).is_ok());
    }

    #[test]
    fn a_known_option_that_is_misused_is_always_refused() {
        for list in [
            "timeout",
            "timeout=soon",
            "conf=",
            "ro=0",
            "nosuid=1",
            "remount",
            "log=\"a",
        ] {
            assert!(parse(list, true).is_err(), "{list}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_later_of_two_options_wins(
            list in prop::collection::vec(prop::sample::select(KERNEL.concat()), 0..12),
        ) {
            let kernel = parse(&list.join(","), false).unwrap().kernel;
            for group in KERNEL {
                let last = list.iter().rfind(|option| group.contains(option));
                prop_assert!(kernel.iter().filter(|option| group.contains(option)).eq(last));
            }
        }

        #[test]
        fn no_list_panics_the_parser(list in "(timeout|cache|conf|ro|[=,\" 1é]){0,10}") {
            let _ = parse(&list, true);
        }
    }
}
