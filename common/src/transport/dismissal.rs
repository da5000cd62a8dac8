//! Why a node closes a connection whose handshake was sound. Every version of the protocol must
//! read these, so the codes and the form of the reason never change.

use quinn::{ApplicationClose, Connection, VarInt};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Dismissal {
    /// The caller's credential is.
    Revoked,
    /// The caller's credential has.
    Expired,
    /// The node's own credential is revoked.
    Disowned,
    /// The node has a new credential, and wants to be dialled again.
    Renewed,
    Version {
        node: String,
        node_version: u32,
        caller_version: u32,
    },
}

impl Dismissal {
    pub fn close(&self, connection: &Connection) {
        let (code, reason) = match self {
            Self::Revoked => (1, "revoked".into()),
            Self::Expired => (2, "expired".into()),
            Self::Disowned => (3, "disowned".into()),
            Self::Renewed => (4, "renewed".into()),
            Self::Version {
                node,
                node_version,
                caller_version,
            } => (5, format!("{node_version} {caller_version} {node}")),
        };
        connection.close(VarInt::from_u32(code), reason.as_bytes());
    }

    pub fn of(close: &ApplicationClose) -> Option<Self> {
        Some(match close.error_code.into_inner() {
            1 => Self::Revoked,
            2 => Self::Expired,
            3 => Self::Disowned,
            4 => Self::Renewed,
            5 => {
                let mut words = std::str::from_utf8(&close.reason).ok()?.splitn(3, ' ');
                Self::Version {
                    node_version: words.next()?.parse().ok()?,
                    caller_version: words.next()?.parse().ok()?,
                    node: words.next()?.into(),
                }
            }
            _ => return None,
        })
    }
}
