//! The credentials that a cluster knows of, as its map holds them.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use thiserror::Error;

use super::{CredentialId, Peer, Role, check_name};
use crate::inode::Timestamp;

/// Keeps the map well within a frame.
pub const MAX_CREDENTIALS: usize = 8192;
const WARNING_SECONDS: i64 = 30 * 24 * 60 * 60;
/// The end of the year 9999, past which a time has no RFC 3339 form.
const LAST_SECOND: i64 = 253_402_300_799;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Register {
    /// In the order in which they were recorded.
    pub records: Vec<Record>,
    pub authority_expires: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub holder: Peer,
    pub revoked: bool,
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum RegisterError {
    #[error(
        "the cluster has {MAX_CREDENTIALS} credentials that have not expired, which is the limit"
    )]
    Full,
    #[error("{0}")]
    Name(String),
    #[error("there is no credential {0}")]
    Unknown(CredentialId),
    #[error(
        "that is the credential making this request: use another admin credential to revoke it"
    )]
    Own,
    #[error("no admin credential would be left: issue another first")]
    LastAdmin,
}

impl Record {
    pub fn is_valid(&self, now: Timestamp) -> bool {
        !self.revoked && now < self.holder.expires
    }
}

impl Register {
    pub fn get(&self, id: CredentialId) -> Option<&Record> {
        (self.records.iter()).find(|record| record.holder.credential == id)
    }

    pub fn revoked(&self) -> impl Iterator<Item = CredentialId> {
        let revoked = self.records.iter().filter(|record| record.revoked);
        revoked.map(|record| record.holder.credential)
    }

    /// Recording one again changes nothing, and never undoes its revocation.
    pub fn record(&mut self, holder: &Peer, now: Timestamp) -> Result<(), RegisterError> {
        check_name(&holder.name).map_err(RegisterError::Name)?;
        if self.get(holder.credential).is_some() {
            return Ok(());
        }
        if self.records.len() >= MAX_CREDENTIALS {
            // Only those that expired so long ago that no node's clock can still accept them.
            let lapsed = now.seconds.saturating_sub(WARNING_SECONDS);
            (self.records).retain(|record| record.holder.expires.seconds > lapsed);
        }
        if self.records.len() >= MAX_CREDENTIALS {
            return Err(RegisterError::Full);
        }
        self.records.push(Record {
            holder: holder.clone(),
            revoked: false,
        });
        Ok(())
    }

    /// Revokes all of them or none, and never locks the operator out.
    pub fn revoke(
        &mut self,
        ids: &[CredentialId],
        by: CredentialId,
        now: Timestamp,
    ) -> Result<(), RegisterError> {
        if let Some(unknown) = ids.iter().find(|id| self.get(**id).is_none()) {
            return Err(RegisterError::Unknown(*unknown));
        }
        if ids.contains(&by) {
            return Err(RegisterError::Own);
        }
        let is_named = |record: &Record| ids.contains(&record.holder.credential);
        let admins = || {
            let valid = self.records.iter().filter(|record| record.is_valid(now));
            valid.filter(|record| record.holder.role == Role::Admin)
        };
        // Two admins who revoke each other at once both pass the check above.
        if admins().next().is_some() && admins().all(is_named) {
            return Err(RegisterError::LastAdmin);
        }
        for record in &mut self.records {
            record.revoked |= is_named(record);
        }
        Ok(())
    }

    /// Whether its holder has a later credential that is not revoked.
    pub fn is_superseded(&self, holder: &Peer) -> bool {
        let from = (self.records.iter()).skip_while(|it| it.holder.credential != holder.credential);
        from.skip(1).any(|later| {
            !later.revoked && later.holder.role == holder.role && later.holder.name == holder.name
        })
    }

    /// Expiry warnings for the holders that `matters` accepts. A renewed credential counts until it
    /// is revoked, since nothing else shows that the new one has been installed.
    pub fn warnings(&self, now: Timestamp, matters: impl Fn(&Peer) -> bool) -> Vec<String> {
        let ending = |expires: Timestamp| {
            let verb = if expires > now { "expires" } else { "expired" };
            (expires.seconds.saturating_sub(now.seconds) < WARNING_SECONDS)
                .then(|| format!("{verb} at {}", format_time(expires)))
        };
        let unrevoked = self.records.iter().filter(|record| !record.revoked);
        let holders = unrevoked.map(|record| &record.holder);
        let of_holders = holders.filter(|it| matters(it)).filter_map(|holder| {
            let (Peer { role, name, .. }, ending) = (holder, ending(holder.expires)?);
            Some(if self.is_superseded(holder) {
                format!(
                    "the old {role} credential of {name} {ending}: put the new one in place, and \
                     run `rdfs credential revoke {}`",
                    holder.credential
                )
            } else {
                format!("the {role} credential {name} {ending}: run `rdfs credential renew {name}`")
            })
        });
        let of_authority = self.authority_expires.and_then(ending).map(|ending| {
            format!(
                "the cluster's authority (CA) {ending}, and every credential with it: copy the \
                 files to a new cluster made with `rdfs init`"
            )
        });
        of_authority.into_iter().chain(of_holders).collect()
    }
}

/// In UTC, to the second.
pub fn format_time(time: Timestamp) -> String {
    let since_epoch = Duration::from_secs(time.seconds.clamp(0, LAST_SECOND) as u64);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since_epoch).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn day(day: i64) -> Timestamp {
        let seconds = day * 24 * 60 * 60;
        Timestamp { seconds, nanos: 0 }
    }

    fn holder(id: u64, role: Role, name: &str, last_day: i64) -> Peer {
        Peer {
            role,
            name: name.into(),
            credential: CredentialId(id),
            expires: day(last_day),
        }
    }

    fn register(holders: &[Peer]) -> Register {
        let mut register = Register::default();
        (holders.iter()).for_each(|holder| register.record(holder, day(0)).unwrap());
        register
    }

    #[test]
    fn two_admins_cannot_both_be_revoked() {
        let admins = [1, 2].map(|id| holder(id, Role::Admin, "a", 100));
        let (mut register, [one, two]) = (register(&admins), [1, 2].map(CredentialId));
        assert_eq!(
            register.revoke(&[one], one, day(1)),
            Err(RegisterError::Own)
        );
        assert_eq!(register.revoke(&[one], two, day(1)), Ok(()));
        let last = register.revoke(&[two], one, day(1));
        assert_eq!(last, Err(RegisterError::LastAdmin));
        register.record(&admins[0], day(1)).unwrap();
        assert_eq!(Vec::from_iter(register.revoked()), [one]);
    }

    #[test]
    fn a_warning_comes_a_month_ahead_and_names_the_next_step() {
        let mut register = register(&[holder(1, Role::Mount, "web", 100)]);
        register.authority_expires = Some(day(1000));
        let on = |register: &Register, when| register.warnings(day(when), |_| true).join("\n");
        assert_eq!(on(&register, 69), "");
        assert!(on(&register, 71).contains("expires at 1970-04-11T00:00:00Z"));
        assert!(on(&register, 101).contains("expired at"));
        assert!(on(&register, 71).contains("credential renew web"));

        let renewed = holder(2, Role::Mount, "web", 1000);
        register.record(&renewed, day(72)).unwrap();
        assert!(on(&register, 73).contains("credential revoke 0000000000000001"));
        (register.revoke(&[CredentialId(1)], CredentialId(9), day(73))).unwrap();
        assert_eq!(on(&register, 73), "");
        assert!(on(&register, 980).contains("(CA) expires"));
    }

    #[test]
    fn a_full_register_forgets_only_what_has_long_expired() {
        let record = |id| Record {
            holder: holder(id, Role::Mount, "a", if id == 0 { 10 } else { 1000 }),
            revoked: true,
        };
        let mut register = Register {
            records: (0..MAX_CREDENTIALS as u64).map(record).collect(),
            authority_expires: None,
        };
        let new = holder(u64::MAX, Role::Mount, "b", 1000);
        assert_eq!(register.record(&new, day(11)), Err(RegisterError::Full));
        assert_eq!(register.record(&new, day(50)), Ok(()));
        assert_eq!(register.revoked().count(), MAX_CREDENTIALS - 1);
    }
}
