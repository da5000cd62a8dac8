//! The command line of a mount helper, which mount(8) writes with the flags after the paths.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::options::Options;
use super::source::{Cluster, Source};
use crate::failure::hinted;

const USAGE: &str = "usage: mount.rdfs SOURCE MOUNTPOINT [-sfnv] [-o OPTIONS]";

#[derive(Debug, PartialEq, Eq)]
pub enum Invocation {
    Help,
    Version,
    Mount(Box<Request>),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    pub source: Source,
    pub source_as_typed: OsString,
    pub mountpoint: PathBuf,
    pub options: Options,
    pub namespace: Option<OsString>,
    /// Check everything on this machine, but do not mount.
    pub fake: bool,
    pub verbose: bool,
}

#[derive(Default)]
struct Words<'a> {
    paths: Vec<&'a OsStr>,
    option_lists: Vec<&'a OsStr>,
    namespace: Option<&'a OsStr>,
    switches: Vec<u8>,
}

pub fn parse(arguments: &[OsString], is_root: bool) -> Result<Invocation> {
    let words = Words::sort(arguments).map_err(|error| hinted(error, USAGE))?;
    let has = |switch| words.switches.contains(&switch);
    if has(b'h') {
        return Ok(Invocation::Help);
    } else if has(b'V') {
        return Ok(Invocation::Version);
    }
    let [source_as_typed, mountpoint] = *words.paths else {
        return Err(hinted("expected a source and a mount point", USAGE));
    };
    let source = Source::parse(source_as_typed)?;
    let mut options = Options::defaults(is_root);
    for list in &words.option_lists {
        options.add(list, has(b's'))?;
    }
    if options.conf.is_some() && matches!(source.cluster, Cluster::File(_)) {
        return Err(hinted(
            "the source is a client file, and `conf=` names another",
            "drop `conf=`, or write the source as HOST[:PORT]:/[SUBDIR]",
        ));
    }
    Ok(Invocation::Mount(Box::new(Request {
        source,
        source_as_typed: source_as_typed.into(),
        mountpoint: mountpoint.into(),
        options,
        namespace: words.namespace.map(OsString::from),
        fake: has(b'f'),
        verbose: has(b'v'),
    })))
}

impl<'a> Words<'a> {
    fn sort(arguments: &'a [OsString]) -> Result<Self> {
        let mut words = Self::default();
        let mut rest = arguments.iter().map(OsString::as_os_str);
        while let Some(argument) = rest.next() {
            match argument.as_bytes() {
                b"--" => words.paths.extend(&mut rest),
                b"--help" => words.switches.push(b'h'),
                b"--version" => words.switches.push(b'V'),
                // Every verb accepts these.
                b"--yes" | b"--json" => {}
                [b'-', b'-', ..] => bail!("unknown flag {argument:?}"),
                [b'-', letters @ ..] => words.take_letters(letters, &mut rest)?,
                _ => words.paths.push(argument),
            }
        }
        Ok(words)
    }

    fn take_letters(
        &mut self,
        mut letters: &'a [u8],
        rest: &mut impl Iterator<Item = &'a OsStr>,
    ) -> Result<()> {
        while let Some((&letter, after)) = letters.split_first() {
            letters = after;
            let mut value = || match std::mem::take(&mut letters) {
                [] => {
                    (rest.next()).with_context(|| format!("-{} needs a value", char::from(letter)))
                }
                attached => Ok(OsStr::from_bytes(attached)),
            };
            match letter {
                b'o' => self.option_lists.push(value()?),
                b'N' => self.namespace = Some(value()?),
                b't' => _ = value()?,
                b'r' => self.option_lists.push("ro".as_ref()),
                b'w' => self.option_lists.push("rw".as_ref()),
                b's' | b'f' | b'n' | b'v' | b'h' | b'V' | b'y' => self.switches.push(letter),
                _ => bail!("unknown flag -{}", letter.escape_ascii()),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse_line(line: &str) -> Result<Invocation> {
        parse(
            &line.split(' ').map(OsString::from).collect::<Vec<_>>(),
            true,
        )
    }

    #[test]
    fn letters_may_be_joined_and_values_attached() {
        let joined = parse_line("a:/ /mnt -sfnvoro,odd").unwrap();
        assert_eq!(joined, parse_line("-s -f -n -v -o ro -- a:/ /mnt").unwrap());
    }

    #[test]
    fn a_wrong_invocation_is_refused() {
        for line in [
            "a:/",
            "a:/ /b /c",
            "a:/ /b -o",
            "a:/ /b -q",
            "a.toml /b -o conf=c",
        ] {
            assert!(parse_line(line).is_err(), "{line}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn flags_may_stand_anywhere(
            mut words in Just(vec!["-s", "-v", "-o odd,ro", "-t rdfs", "-N 1", "PATH", "PATH"])
                .prop_shuffle(),
        ) {
            let mut paths = ["a:/", "/mnt"].into_iter();
            for word in words.iter_mut().filter(|word| **word == "PATH") {
                *word = paths.next().unwrap();
            }
            let usual = parse_line("a:/ /mnt -sv -N 1 -o ro").unwrap();
            prop_assert_eq!(parse_line(&words.join(" ")).unwrap(), usual);
        }
    }
}
