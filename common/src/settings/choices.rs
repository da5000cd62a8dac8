//! The settings that are one of a few words.

use std::fmt;
use std::str::FromStr;

use super::ValueError;

macro_rules! choice {
    ($name:ident { $($(#[$doc:meta])* $variant:ident => $word:literal,)* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$doc])* $variant,)*
        }

        impl $name {
            pub const ALL: [Self; Self::NAMES.len()] = [$(Self::$variant,)*];
            pub const NAMES: &[&str] = &[$($word,)*];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $word,)*
                })
            }
        }

        impl FromStr for $name {
            type Err = ValueError;

            fn from_str(text: &str) -> Result<Self, ValueError> {
                match text {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(ValueError::NotWord { text: text.into(), words: Self::NAMES }),
                }
            }
        }
    };
}

choice! {
    ReflectMode {
        Batched => "batched",
        /// A baseline: each shard issues one order, and waits for it, at a time.
        Sequential => "sequential",
        /// A baseline: orders in batches, but a new connection for each block.
        ConnectionPerBlock => "connection-per-block",
    }
}

choice! {
    RepairPolicy {
        /// Each node sends to its successor in a shuffled ring, and a heuristic evens out the load.
        Ring => "ring",
        /// The same ring, with the load evened out exactly.
        Optimal => "optimal",
        Random => "random",
    }
}

choice! {
    PlacementPolicy {
        /// By free space and load, over all the nodes that are fast enough.
        Qos => "qos",
        /// The rule of Varma and Khatri.
        Fastest => "fastest",
        /// A baseline: as HDFS does.
        Random => "random",
    }
}

choice! {
    DeletionPolicy {
        /// What stays is in proportion to each node's compute capacity.
        Hard => "hard",
        /// What stays is the same on each node.
        Wbrd => "wbrd",
        /// A baseline: from the fullest disk.
        Hdfs => "hdfs",
    }
}
