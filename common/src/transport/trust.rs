//! What a process knows of credentials beyond the handshake: its own, and the revoked ones.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::dismissal::Dismissal;
use crate::identity::{CredentialId, Peer};

const MAX_CALLERS: usize = 1024;
const MAX_COMPLAINTS: usize = 64;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
/// Timers do not follow the wall clock, which may be set or may run on through a suspend.
const LONGEST_EXPIRY_WAIT: Duration = Duration::from_secs(60);

struct Standing {
    own: CredentialId,
    /// Only ever grows, and no further than the maps that were seen.
    revoked: HashSet<CredentialId>,
}

pub(super) struct Trust {
    standing: watch::Sender<Standing>,
    callers: Mutex<HashMap<CredentialId, Peer>>,
    complaints: Mutex<HashMap<String, Instant>>,
}

impl Trust {
    pub fn new(own: CredentialId) -> Self {
        let revoked = HashSet::new();
        Self {
            standing: watch::Sender::new(Standing { own, revoked }),
            callers: Mutex::default(),
            complaints: Mutex::default(),
        }
    }

    pub fn own(&self) -> CredentialId {
        self.standing.borrow().own
    }

    pub fn set_own(&self, own: CredentialId) {
        self.standing.send_modify(|standing| standing.own = own);
    }

    pub fn is_revoked(&self, credential: CredentialId) -> bool {
        self.standing.borrow().revoked.contains(&credential)
    }

    /// Says whether any was news.
    pub fn revoke(&self, credentials: impl IntoIterator<Item = CredentialId>) -> bool {
        self.standing.send_if_modified(|standing| {
            let known = standing.revoked.len();
            standing.revoked.extend(credentials);
            standing.revoked.len() > known
        })
    }

    /// Resolves once `peer`, to whom we showed the credential `shown`, is no longer to be served.
    pub async fn dismissal(&self, peer: &Peer, shown: CredentialId) -> Dismissal {
        let mut changes = self.standing.subscribe();
        loop {
            let Ok(left) = SystemTime::from(peer.expires).duration_since(SystemTime::now()) else {
                return Dismissal::Expired;
            };
            if self.is_revoked(peer.credential) {
                return Dismissal::Revoked;
            }
            if self.own() != shown {
                return Dismissal::Renewed;
            }
            if self.is_revoked(shown) {
                return Dismissal::Disowned;
            }
            let _ = timeout(left.min(LONGEST_EXPIRY_WAIT), changes.changed()).await;
        }
    }

    pub fn note_caller(&self, peer: &Peer) {
        let mut callers = self.callers.lock();
        if callers.len() < MAX_CALLERS {
            callers.insert(peer.credential, peer.clone());
        }
    }

    pub fn take_callers(&self) -> Vec<Peer> {
        self.callers.lock().drain().map(|(_, peer)| peer).collect()
    }

    /// Logs what only an operator can mend, but not at every retry.
    pub fn complain(&self, complaint: String) {
        let mut made = self.complaints.lock();
        made.retain(|_, when| when.elapsed() < COMPLAINT_INTERVAL);
        if made.len() < MAX_COMPLAINTS && !made.contains_key(&complaint) {
            tracing::warn!("{complaint}");
            made.insert(complaint, Instant::now());
        }
    }
}
