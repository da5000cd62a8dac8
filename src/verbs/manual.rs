//! `rdfs manual`

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::mount;
use crate::CommandLine;

const EXAMPLES: &str = "\
Examples:
  rdfs manual ~/.local/share    for you alone, after `cargo install`
  rdfs manual /usr/local/share";

const SOURCE: &str = concat!("rdfs ", env!("CARGO_PKG_VERSION"));
const MOUNT_PAGE: &str = "man8/mount.rdfs.8";
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/rdfs"),
    (Shell::Zsh, "zsh/vendor-completions/_rdfs"),
    (Shell::Fish, "fish/vendor_completions.d/rdfs.fish"),
];

/// What mount.rdfs(8) says beyond `--help`.
const MOUNT_NOTES: &str = "\
Fstab:
  /etc/rdfs/client.toml  /mnt/rdfs  rdfs  _netdev,nofail  0 0

With the rdfs package installed, systemd waits for the cluster when it mounts such a line. A mount
made by hand fails within seconds if no node answers.

Environment:
  RDFS_MOUNT_WAIT=1  Keep trying while the cluster cannot be reached
  RDFS_LOG=info      Log more than warnings

Exit status:
  0   The mount answers
  1   A wrong invocation, or missing permission
  2   A system error
  32  Any other failure

See also:
  rdfs(1), rdfs-umount(1), mount(8), fstab(5)";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Manual {
    /// Where to write them, laid out as in /usr/share
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Manual {
    pub fn run(self) -> Result<()> {
        let pages = self.directory.join("man");
        let mut command = CommandLine::command().disable_help_subcommand(true);
        command.build();
        write_pages(&pages, &command)?;
        write(&pages.join(MOUNT_PAGE), mount_page().as_bytes())?;
        for (shell, file) in COMPLETIONS {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut CommandLine::command(), "rdfs", &mut script);
            write(&self.directory.join(file), &script)?;
        }
        Ok(())
    }
}

fn write_pages(pages: &Path, command: &Command) -> Result<()> {
    // clap_mangen would run the lines of the examples together.
    let man = Man::new(command.clone().after_help(None::<&str>)).source(SOURCE);
    let mut page = Vec::new();
    if command.get_display_name() == Some("rdfs-mount") {
        page.extend(format!(".so {MOUNT_PAGE}\n").bytes());
    } else {
        man.render(&mut page)?;
        let notes = command.get_after_help().map(ToString::to_string);
        page.extend(sections("NOTES", &notes.unwrap_or_default()).bytes());
    }
    write(&pages.join("man1").join(man.get_filename()), &page)?;
    (command.get_subcommands().filter(|verb| !verb.is_hide_set()))
        .try_for_each(|verb| write_pages(pages, verb))
}

fn mount_page() -> String {
    let (about, rest) = mount::HELP.split_once("\n\n").unwrap_or_default();
    // The padding keeps the first form in line with the second.
    let rest = rest.replacen("Usage: ", "Synopsis:\n       ", 1);
    format!(
        ".TH mount.rdfs 8 \"\" \"{SOURCE}\"\n.SH NAME\nmount.rdfs \\- {about}\n{}",
        sections("DESCRIPTION", &format!("{rest}\n{MOUNT_NOTES}"))
    )
}

/// Rotation help text into roff. A paragraph such as `Examples:` with indented lines becomes a section
/// that keeps its layout, and prose that comes before any goes under `first_heading`.
fn sections(first_heading: &str, text: &str) -> String {
    let mut roff = String::new();
    for paragraph in text.split("\n\n").filter(|text| !text.trim().is_empty()) {
        let (first, rest) = paragraph.split_once('\n').unwrap_or((paragraph, ""));
        let heading = first.strip_suffix(':').filter(|_| rest.starts_with(' '));
        let lines = match heading.filter(|heading| heading.split(' ').count() <= 2) {
            Some(heading) => {
                roff += &format!(".SH {}\n", heading.to_uppercase());
                rest
            }
            None if roff.is_empty() => {
                roff += &format!(".SH {first_heading}\n");
                paragraph
            }
            None => {
                roff += ".PP\n";
                paragraph
            }
        };
        for line in lines.lines() {
            let escaped = (line.replace('\\', "\\e").replace('-', "\\-"))
                .replace('\'', "\\(aq")
                .replace('`', "\\(ga")
                .replace('~', "\\(ti");
            roff += &match line.starts_with(' ') {
                true => format!(".nf\n{escaped}\n.fi\n"),
                false => format!("\\&{escaped}\n"),
            };
        }
    }
    roff
}

fn write(file: &Path, bytes: &[u8]) -> Result<()> {
    (file.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(file, bytes))
        .with_context(|| format!("cannot write {}", file.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn examples_keep_their_lines_and_prose_is_never_a_request() {
        assert_eq!(
            sections("NOTES", ".profile is read.\n\nExamples:\n  a -b\n  c\\d"),
            ".SH NOTES\n\\&.profile is read.\n\
             .SH EXAMPLES\n.nf\n  a \\-b\n.fi\n.nf\n  c\\ed\n.fi\n"
        );
    }
}
