//! The terminal. Nothing here panics on a closed stream, or lets a name act as an escape sequence.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use rdfs_common::environment::{Channel, simulated};
use rdfs_common::inode::Timestamp;
use rdfs_common::units::format_duration;
use serde::Serialize;

use crate::failure::hinted;

fn is_terminal_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes control characters, and the Unicode characters that reorder a line.
pub fn plain(text: &str) -> String {
    let mut plain = String::new();
    for character in text.chars() {
        if is_terminal_control(character) {
            plain.extend(character.escape_default());
        } else {
            plain.push(character);
        }
    }
    plain
}

/// Escapes the same characters in JSON text, without changing its value.
pub fn plain_json(json: &str) -> String {
    let mut plain = String::new();
    for character in json.chars() {
        if character > ' ' && is_terminal_control(character) {
            plain += &format!("\\u{:04x}", u32::from(character));
        } else {
            plain.push(character);
        }
    }
    plain
}

/// A path as it would be typed in a shell, for commands that the user may paste.
pub fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    if (text.chars()).all(|character| character.is_alphanumeric() || "/._-".contains(character)) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// Such as `5m ago`.
pub fn age(time: Option<Timestamp>) -> String {
    let Some(time) = time.map(SystemTime::from) else {
        return "-".into();
    };
    let age = Duration::from_secs(time.elapsed().unwrap_or_default().as_secs());
    format!("{} ago", format_duration(age))
}

pub fn line(text: impl AsRef<str>) -> Result<()> {
    to_stdout(&(plain(text.as_ref()) + "\n"))
}

pub fn json(value: &impl Serialize) -> Result<()> {
    to_stdout(&(plain_json(&serde_json::to_string_pretty(value)?) + "\n"))
}

pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = rows.into_iter().map(|row| row.map(|cell| plain(&cell)));
    let rows: Vec<_> = [headings.map(String::from)]
        .into_iter()
        .chain(rows)
        .collect();
    let mut widths = [0; N];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut text = String::new();
    for row in &rows {
        let mut line = String::new();
        for (width, cell) in widths.iter().zip(row) {
            line += cell;
            line += &" ".repeat(width - cell.chars().count() + 2);
        }
        text.extend([line.trim_end(), "\n"]);
    }
    to_stdout(&text)
}

pub fn warn(text: impl AsRef<str>) {
    to_stderr(&format!("warning: {}\n", plain(text.as_ref())));
}

/// Asks before a risky step. Without a terminal, the answer is no.
pub fn confirm(question: &str, assume_yes: bool) -> bool {
    if assume_yes || !io::stdin().is_terminal() {
        return assume_yes;
    }
    to_stderr(&format!("{} [y/N] ", plain(question)));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).is_ok()
        && matches!(&*answer.trim().to_lowercase(), "y" | "yes")
}

/// Fails unless the user accepts the risk.
pub fn insist(risk: &str, assume_yes: bool) -> Result<()> {
    if confirm(&format!("{risk} Continue?"), assume_yes) {
        Ok(())
    } else {
        Err(hinted(risk, "add --yes to continue"))
    }
}

/// A closed pipe, as after `| head`, is not an error: the command must finish its work.
pub fn to_stdout(text: &str) -> Result<()> {
    if let Some(environment) = simulated() {
        environment.print(Channel::Output, text);
        return Ok(());
    }
    let mut stdout = io::stdout().lock();
    match (stdout.write_all(text.as_bytes())).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

pub fn to_stderr(text: &str) {
    if let Some(environment) = simulated() {
        return environment.print(Channel::Errors, text);
    }
    // There is nowhere left to report this failing.
    let _ = io::stderr().write_all(text.as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_send_the_terminal_an_escape_sequence() {
        assert_eq!(plain("é\x1b[2J\n\u{202e}"), r"é\u{1b}[2J\n\u{202e}");
    }

    #[test]
    fn escaped_json_keeps_its_value() {
        let names = ["é\x1b\x7f\u{9b}\u{202e}\\"];
        let json = plain_json(&serde_json::to_string_pretty(&names).unwrap());
        assert!(json.lines().all(|line| plain(line) == line), "{json}");
        assert_eq!(serde_json::from_str::<[String; 1]>(&json).unwrap(), names);
    }
}
