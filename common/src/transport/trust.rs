//! What decides, after the handshake, whether a process talks to a peer: its own credential, the
//! revoked ones, and the wire version that its cluster requires.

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
    /// Only ever rises.
    required_version: u32,
}

pub(super) struct Trust {
    standing: watch::Sender<Standing>,
    callers: Mutex<HashMap<CredentialId, Peer>>,
    complaints: Mutex<HashMap<String, Instant>>,
}

impl Trust {
    pub fn new(own: CredentialId) -> Self {
        let standing = Standing {
            own,
            revoked: HashSet::new(),
            required_version: 0,
        };
        Self {
            standing: watch::Sender::new(standing),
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

    pub fn is_too_old(&self, version: u32) -> bool {
        version < self.required_version()
    }

    pub fn required_version(&self) -> u32 {
        self.standing.borrow().required_version
    }

    /// Says whether the requirement rose.
    pub fn require_version(&self, version: u32) -> bool {
        self.standing.send_if_modified(|standing| {
            let rises = version > standing.required_version;
            standing.required_version = standing.required_version.max(version);
            rises
        })
    }

    /// Resolves once a later version than this is required.
    pub async fn outgrown(&self, version: u32) {
        let mut changes = self.standing.subscribe();
        // It fails only when the sender is gone, and `self` holds that.
        let _ = (changes.wait_for(|standing| version < standing.required_version)).await;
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

    /// Logs what only an operator can fix, but not at every retry.
    pub fn complain(&self, complaint: String) {
        let mut made = self.complaints.lock();
        made.retain(|_, when| when.elapsed() < COMPLAINT_INTERVAL);
        if made.len() < MAX_COMPLAINTS && !made.contains_key(&complaint) {
            tracing::warn!("{complaint}");
            made.insert(complaint, Instant::now());
        }
    }
}
