//! How a file's blocks are to be stored.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use thiserror::Error;

use crate::limits::MAX_COPIES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    /// More copies than usual.
    Hot,
    Warm,
    /// Coded.
    Cold,
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hot => "hot",
            Self::Warm => "warm",
            Self::Cold => "cold",
        })
    }
}

/// What the operator has set for an inode. A new inode inherits its directory's policy. Where a
/// field is `None`, the cluster's settings apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub copies: Option<u8>,
    pub pin: Option<Tier>,
    pub deadline_micros: Option<u64>,
}

/// How many plain copies a block should have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Want {
    /// `None` for the cluster's setting. Read it with [`Self::copies_or`].
    pub copies: Option<u8>,
    /// Extra copies for a hot file. A block that lacks them is not degraded.
    pub extra: u8,
}

impl Want {
    /// A bit of `copies`, from level 2: the cluster's setting counts too, and the higher one wins.
    const OR_SETTING: u8 = 0x80;

    /// The count of copies without the extra ones, given the cluster's setting.
    pub fn copies_or(self, setting: usize) -> usize {
        match self.copies {
            None => setting,
            Some(copies) if copies & Self::OR_SETTING == 0 => copies.into(),
            Some(copies) => setting.max((copies & !Self::OR_SETTING).into()),
        }
    }

    /// Enough for both, whatever the cluster's setting is. For a block that files share.
    pub fn most(self, other: Self) -> Self {
        let bits = |want: Self| want.copies.unwrap_or(Self::OR_SETTING);
        let count = |want: Self| bits(want) & !Self::OR_SETTING;
        let copies = count(self).max(count(other)) | (bits(self) | bits(other)) & Self::OR_SETTING;
        Self {
            copies: (copies != Self::OR_SETTING).then_some(copies),
            extra: self.extra.max(other.extra),
        }
    }

    pub fn without_extra(self) -> Self {
        Self { extra: 0, ..self }
    }
}

/// A Reed-Solomon code: any `data` of its fragments give back the block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Code {
    pub data: u8,
    pub parity: u8,
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error(
    "{0:?} is not auto, none or a code such as 6+4: at least 2 data fragments and 1 of parity, and at most {MAX_COPIES} in all"
)]
pub struct NotCode(String);

impl Code {
    pub fn fragments(self) -> usize {
        usize::from(self.data) + usize::from(self.parity)
    }

    pub fn is_valid(self) -> bool {
        self.data >= 2 && self.parity >= 1 && self.fragments() <= MAX_COPIES
    }

    /// The length of each of a block's fragments. The data is padded with zeros to fill them.
    pub fn fragment_length(self, block_length: u32) -> u32 {
        block_length.div_ceil(self.data.max(1).into())
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

/// The setting `tier.code`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Coding {
    #[default]
    Auto,
    Never,
    Given(Code),
}

impl FromStr for Coding {
    type Err = NotCode;

    fn from_str(text: &str) -> Result<Self, NotCode> {
        let given = || {
            let (data, parity) = text.split_once('+')?;
            let (data, parity) = (data.trim().parse().ok()?, parity.trim().parse().ok()?);
            Some(Code { data, parity }).filter(|code| code.is_valid())
        };
        match text {
            "auto" => Ok(Self::Auto),
            "none" => Ok(Self::Never),
            _ => given().map(Self::Given).ok_or_else(|| NotCode(text.into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_codes_that_can_be_stored_are_accepted() {
        let code = Code { data: 6, parity: 4 };
        assert_eq!("6 + 4".parse(), Ok(Coding::Given(code)));
        for bad in [
            "", "6", "1+2", "6+0", "13+4", "255+255", "6+4+1", "-6+4", "6,4",
        ] {
            assert!(bad.parse::<Coding>().is_err(), "{bad}");
        }
    }
}
