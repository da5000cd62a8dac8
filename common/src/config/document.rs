//! Reads TOML key by key, so that every error has a line and a key.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::encoding::{decode, line_after};
use super::{ConfigError, Problem};
use crate::address::Address;
use crate::identity::Credentials;
use crate::limits::MIB;
use crate::spelling::suggest;

const MAX_FILE_BYTES: usize = MIB;

/// `text` as a TOML string.
pub fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            _ if character.is_control() => quoted += &format!("\\u{:04x}", u32::from(character)),
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}

pub(super) struct Document {
    file: PathBuf,
    /// Where relative paths start: beside the file itself, not beside a link to it.
    directory: PathBuf,
    text: String,
}

pub(super) struct Table<'a> {
    document: &'a Document,
    /// The offset of its header in the text. The top table has none.
    offset: Option<usize>,
    entries: &'a DeTable<'a>,
}

pub(super) struct Field<'a> {
    document: &'a Document,
    offset: usize,
    pub key: &'a str,
    value: &'a DeValue<'a>,
}

impl Document {
    pub fn read<T>(
        file: &Path,
        interpret: impl FnOnce(Table<'_>) -> Result<T, ConfigError>,
    ) -> Result<T, ConfigError> {
        let document = Self::open(file)?;
        let top = DeTable::parse(&document.text).map_err(|error| document.bad_syntax(&error))?;
        interpret(Table {
            document: &document,
            offset: None,
            entries: top.get_ref(),
        })
    }

    fn open(file: &Path) -> Result<Self, ConfigError> {
        let fail = |line, problem| ConfigError {
            file: file.into(),
            line,
            problem: Box::new(problem),
        };
        let mut bytes = Vec::new();
        File::open(file)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| fail(None, Problem::Unreadable(error)))?;
        if bytes.len() > MAX_FILE_BYTES {
            return Err(fail(None, Problem::TooLarge));
        }
        let text =
            decode(&bytes).map_err(|bad| fail(Some(bad.line), Problem::Encoding(bad.found)))?;
        let mut directory = file.canonicalize().unwrap_or_else(|_| file.into());
        directory.pop();
        Ok(Self {
            file: file.into(),
            directory,
            text,
        })
    }

    fn line_of(&self, offset: usize) -> usize {
        let bytes = self.text.as_bytes();
        line_after(bytes.get(..offset).unwrap_or(bytes))
    }

    fn error(&self, offset: Option<usize>, problem: Problem) -> ConfigError {
        ConfigError {
            file: self.file.clone(),
            line: offset.map(|offset| self.line_of(offset)),
            problem: Box::new(problem),
        }
    }

    fn bad_syntax(&self, error: &toml::de::Error) -> ConfigError {
        let offset = error.span().map(|span| span.start);
        let line = offset
            .and_then(|offset| self.text.lines().nth(self.line_of(offset) - 1))
            .unwrap_or_default();
        let reason = if line.contains(['“', '”', '‘', '’']) {
            "use straight quotes (\"), not typographic ones".into()
        } else if line.contains('\u{a0}') {
            "use plain spaces, not no-break ones".into()
        } else {
            error.message().replace('\n', "; ")
        };
        let problem = match line.split_once('=') {
            Some((key, value)) if !value.is_empty() => Problem::BadValue {
                key: key.trim().trim_matches('"').into(),
                reason: match value
                    .trim()
                    .starts_with(|first: char| first.is_ascii_digit())
                {
                    true if !reason.contains("duplicate") => {
                        format!("{reason}; a size, duration or address goes in quotes")
                    }
                    _ => reason,
                },
            },
            _ => Problem::Syntax(reason),
        };
        self.error(offset, problem)
    }
}

impl<'a> Table<'a> {
    /// In the order of the file.
    pub fn fields(&self) -> Vec<Field<'a>> {
        let mut fields: Vec<_> = (self.entries.iter())
            .map(|(key, value)| Field {
                document: self.document,
                offset: key.span().start,
                key: key.get_ref(),
                value: value.get_ref(),
            })
            .collect();
        fields.sort_by_key(|field| field.offset);
        fields
    }

    /// Comes before any `require`, so that a misspelt key is not reported as a missing one.
    pub fn allow(&self, known: &[&str]) -> Result<(), ConfigError> {
        let mut fields = self.fields().into_iter();
        match fields.find(|field| !known.contains(&field.key)) {
            Some(field) => Err(field.error(Problem::UnknownKey {
                key: field.key.into(),
                suggestion: suggest(field.key, known.iter().copied()),
            })),
            None => Ok(()),
        }
    }

    pub fn get(&self, key: &str) -> Option<Field<'a>> {
        self.fields().into_iter().find(|field| field.key == key)
    }

    pub fn require(&self, key: &'static str) -> Result<Field<'a>, ConfigError> {
        self.get(key).ok_or_else(|| self.missing(key))
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T, ConfigError>,
    ) -> Result<Option<T>, ConfigError> {
        self.get(key).as_ref().map(read).transpose()
    }

    pub fn missing(&self, key: &'static str) -> ConfigError {
        self.document.error(self.offset, Problem::MissingKey(key))
    }

    pub fn credentials(&self) -> Result<Credentials, ConfigError> {
        Ok(Credentials {
            ca: self.require("ca")?.path()?,
            certificate: self.require("certificate")?.path()?,
            key: self.require("key")?.path()?,
        })
    }
}

impl<'a> Field<'a> {
    pub fn error(&self, problem: Problem) -> ConfigError {
        self.document.error(Some(self.offset), problem)
    }

    pub fn bad(&self, reason: impl Display) -> ConfigError {
        self.error(Problem::BadValue {
            key: self.key.into(),
            reason: reason.to_string(),
        })
    }

    fn expected(&self, what: &str) -> ConfigError {
        self.bad(format_args!(
            "expected {what}, found {}",
            self.value.type_str()
        ))
    }

    /// Any single value as text, so that it does not matter whether a number is in quotes.
    pub fn text(&self) -> Result<String, ConfigError> {
        match self.value {
            DeValue::String(text) => Ok(text.trim().into()),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map(|number| number.to_string())
                .map_err(|error| self.bad(error)),
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Boolean(truth) => Ok(truth.to_string()),
            _ => Err(self.expected("text in quotes or a number")),
        }
    }

    pub fn parse<T, E: Display>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, ConfigError> {
        parse(&self.text()?).map_err(|error| self.bad(error))
    }

    pub fn number<T>(&self, range: RangeInclusive<T>) -> Result<T, ConfigError>
    where
        T: std::str::FromStr + PartialOrd + Display,
    {
        let (min, max) = (range.start(), range.end());
        self.parse(|text| match text.parse() {
            Ok(number) if range.contains(&number) => Ok(number),
            _ => Err(format!(
                "{text:?} is not a whole number from {min} to {max}"
            )),
        })
    }

    pub fn path(&self) -> Result<PathBuf, ConfigError> {
        match self.value.as_str() {
            None => Err(self.expected("a path in quotes")),
            Some("") => Err(self.bad("the path is empty")),
            Some(path) if path.starts_with("~/") => Err(self.bad("`~` is not expanded here")),
            Some(path) => Ok(self.document.directory.join(path)),
        }
    }

    pub fn address(&self) -> Result<Address, ConfigError> {
        match self.value {
            DeValue::String(_) => self.parse(str::parse),
            _ => Err(self.expected("an address in quotes, such as \"host:7480\"")),
        }
    }

    pub fn addresses(&self) -> Result<Vec<Address>, ConfigError> {
        match self.items().as_slice() {
            [] => Err(self.bad("name at least one address")),
            items => items.iter().map(Self::address).collect(),
        }
    }

    /// The items of a list. A single value counts as a list of one.
    pub fn items(&self) -> Vec<Self> {
        let Some(items) = self.value.as_array() else {
            return vec![Self { ..*self }];
        };
        let field = |item: &'a toml::Spanned<DeValue<'a>>| Self {
            offset: item.span().start,
            value: item.get_ref(),
            ..*self
        };
        items.iter().map(field).collect()
    }

    pub fn table(&self) -> Result<Table<'a>, ConfigError> {
        Ok(Table {
            document: self.document,
            offset: Some(self.offset),
            entries: (self.value.as_table()).ok_or_else(|| self.expected("a table"))?,
        })
    }
}
