//! The leader's memory of what each mount holds. It does no I/O, and is told the time.

mod contention;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdfs_common::ids::{Ino, MountId, SessionId};
use rdfs_common::limits::LEASE;
use rdfs_common::wire::{Attach, Attachment, Caller, Grant, Recall, RecallReason, Refusal, Return};
use tokio::sync::Mutex;

use self::contention::Contention;
use crate::fault;

/// A mount counts a lease from before we do; this allows for clocks that run at different rates.
const LEASE_WITH_MARGIN: Duration = LEASE.saturating_add(Duration::from_millis(100));
const MAX_HOLDS_PER_SESSION: usize = 1 << 20;
const MAX_UNANSWERED_RECALLS: usize = 1 << 17;
const RECALLS_PER_PULSE: usize = 1 << 14;
const RELEASE_REMINDER: Duration = Duration::from_millis(200);

pub struct Leases {
    term: u64,
    /// Until then a mount that has not attached may hold leases from the leader before us.
    grace_ends: Instant,
    members: HashMap<SessionId, Member>,
    holds: HashMap<Ino, Vec<Hold>>,
    /// Inodes about to change, and the session, if any, that will learn of it from its own reply.
    changing: HashMap<Ino, Vec<Option<SessionId>>>,
    /// Inodes being reclaimed. Nobody may take hold of them.
    doomed: HashSet<Ino>,
    pub contention: Contention,
    stamp: u64,
}

struct Member {
    mount: MountId,
    heard: Instant,
    /// Its session is older than our term, and it has not yet said what it has open.
    inherited: bool,
    /// It is being fenced, and gets no more leases meanwhile.
    condemned: bool,
    blocks_settled_below: u64,
    link: Option<Link>,
    /// Held while anything is logged for the session.
    logging: Arc<Mutex<()>>,
}

impl Member {
    fn new(mount: MountId, inherited: bool, heard: Instant) -> Self {
        Self {
            mount,
            heard,
            inherited,
            condemned: false,
            blocks_settled_below: 0,
            link: None,
            logging: Arc::default(),
        }
    }
}

struct Link {
    attachment: Attachment,
    attempt: u64,
    renewed: Instant,
    holds: usize,
    unseen: VecDeque<Recall>,
    unanswered: HashSet<u64>,
    /// It fell too far behind to be told everything, and must attach again.
    overrun: bool,
    /// When its exclusive leases were last asked for, and whether it has yet to be told.
    release: Option<(Instant, bool)>,
}

struct Hold {
    session: SessionId,
    stamp: u64,
    /// The stamp of the last lease, until the mount has given that up.
    lease: Option<u64>,
}

/// A recall that a change must wait for.
#[derive(Clone, Copy, Debug)]
pub struct Awaited {
    session: SessionId,
    stamp: u64,
    /// The mount renews its leases only by taking in all recalls, so by then it has done so or
    /// has stopped trusting its cache.
    pub deadline: Instant,
}

/// Who makes a change.
#[derive(Clone, Copy, Debug)]
pub enum Author {
    /// A session of this shard, which updates its own cache from the reply.
    Session(SessionId),
    /// A mount that works through another shard. Its kernel already knows what happens to the names.
    Mount(MountId),
    Cluster,
}

impl Author {
    fn session(self) -> Option<SessionId> {
        if let Self::Session(session) = self {
            Some(session)
        } else {
            None
        }
    }
}

impl Leases {
    /// Stamps count from `first_stamp`, which tells this table from an earlier one of the same term.
    pub fn new(term: u64, first_stamp: u64, sessions: &[Caller], now: Instant) -> Self {
        let inherited = |caller: &Caller| (caller.session, Member::new(caller.mount, true, now));
        Self {
            term,
            grace_ends: now + LEASE_WITH_MARGIN,
            members: sessions.iter().map(inherited).collect(),
            holds: HashMap::new(),
            changing: HashMap::new(),
            doomed: HashSet::new(),
            contention: Contention::default(),
            stamp: first_stamp,
        }
    }

    pub fn admit(&mut self, caller: Caller, now: Instant) {
        let member = Member::new(caller.mount, false, now);
        self.members.entry(caller.session).or_insert(member);
    }

    pub fn dismiss(&mut self, session: SessionId) {
        self.members.remove(&session);
        self.drop_holds(session);
    }

    fn drop_holds(&mut self, session: SessionId) {
        self.holds.retain(|_, holds| {
            holds.retain(|hold| hold.session != session);
            !holds.is_empty()
        });
    }

    /// Frees the room of holds and recalls that have ended, once that is most of it.
    pub fn shed_memory(&mut self) {
        self.holds.shrink_to(2 * self.holds.len());
        for link in (self.members.values_mut()).filter_map(|member| member.link.as_mut()) {
            link.unseen.shrink_to_fit();
            link.unanswered.shrink_to_fit();
        }
    }

    pub fn sessions(&self) -> usize {
        self.members.len()
    }

    pub fn mounts(&self) -> HashMap<MountId, SessionId> {
        let members = self.members.iter();
        HashMap::from_iter(members.map(|(session, member)| (member.mount, *session)))
    }

    pub fn mount_of(&self, session: SessionId) -> Option<MountId> {
        self.members.get(&session).map(|member| member.mount)
    }

    pub fn logging_lock(&self, session: SessionId) -> Arc<Mutex<()>> {
        let member = self.members.get(&session);
        member.map_or_else(Arc::default, |member| member.logging.clone())
    }

    /// The session is about to end, and is served no more.
    pub fn condemn(&mut self, session: SessionId) {
        self.members
            .entry(session)
            .and_modify(|member| member.condemned = true);
    }

    pub fn is_any_silent(&self, limit: Duration, now: Instant) -> bool {
        self.members
            .values()
            .any(|member| now.duration_since(member.heard) > limit)
    }

    /// Picks the sessions to fence. Hearing from one now is too late to save it.
    pub fn condemn_silent(&mut self, limit: Duration, now: Instant) -> Vec<SessionId> {
        let silent = self
            .members
            .iter_mut()
            .filter(|(_, member)| now.duration_since(member.heard) > limit);
        let condemn = |(session, member): (&SessionId, &mut Member)| {
            member.condemned = true;
            *session
        };
        silent.map(condemn).collect()
    }

    /// Only for tests that switch fencing off.
    pub fn pardon(&mut self, session: SessionId) {
        self.members
            .entry(session)
            .and_modify(|member| member.condemned = false);
    }

    pub fn note_settled_blocks(&mut self, caller: Caller, below: u64) -> Result<(), Refusal> {
        self.member(caller)
            .map(|member| member.blocks_settled_below = member.blocks_settled_below.max(below))
    }

    pub fn blocks_settled_below(&self, session: SessionId) -> u64 {
        self.members
            .get(&session)
            .map_or(0, |member| member.blocks_settled_below)
    }

    /// Whether every mount has told this leader which files it has open.
    pub fn all_reported(&self) -> bool {
        self.members.values().all(|member| !member.inherited)
    }

    /// When the last leader's leases run out, if any may still be in use.
    pub fn grace(&self, now: Instant) -> Option<Instant> {
        (now < self.grace_ends && !self.all_reported()).then_some(self.grace_ends)
    }

    fn member(&mut self, caller: Caller) -> Result<&mut Member, Refusal> {
        let member = self.members.get_mut(&caller.session);
        let member = member
            .filter(|member| member.mount == caller.mount)
            .ok_or(Refusal::Fenced)?;
        // It is not fenced until that is committed.
        if member.condemned {
            Err(Refusal::NotReady)
        } else {
            Ok(member)
        }
    }

    fn link(&mut self, caller: Caller, attachment: Attachment) -> Result<&mut Link, Refusal> {
        let link = self.member(caller)?.link.as_mut();
        link.filter(|link| link.attachment == attachment && !link.overrun)
            .ok_or(Refusal::Detached)
    }

    pub fn hear(&mut self, caller: Caller, now: Instant) -> Result<(), Refusal> {
        self.member(caller).map(|member| member.heard = now)
    }

    pub fn attach(&mut self, attach: &Attach, now: Instant) -> Result<Attachment, Refusal> {
        self.stamp += 1;
        let attachment = Attachment {
            term: self.term,
            number: self.stamp,
        };
        let member = self.member(attach.caller)?;
        if let Some(link) = member
            .link
            .as_ref()
            .filter(|link| link.attempt >= attach.attempt)
        {
            return if link.attempt == attach.attempt {
                Ok(link.attachment)
            } else {
                Err(Refusal::Detached)
            };
        }
        member.heard = now;
        member.inherited = false;
        member.link = Some(Link {
            attachment,
            attempt: attach.attempt,
            renewed: now,
            holds: 0,
            unseen: VecDeque::new(),
            unanswered: HashSet::new(),
            overrun: false,
            release: None,
        });
        self.drop_holds(attach.caller.session);
        for &ino in &attach.open {
            self.hold(attach.caller, ino, false);
        }
        Ok(attachment)
    }

    pub fn renew(
        &mut self,
        caller: Caller,
        attachment: Attachment,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.hear(caller, now)?;
        self.link(caller, attachment).map(|link| link.renewed = now)
    }

    /// The recalls after `seen`, and whether they are all there are.
    pub fn recalls(
        &mut self,
        caller: Caller,
        attachment: Attachment,
        seen: u64,
    ) -> Result<(Vec<Recall>, bool), Refusal> {
        let unseen = &mut self.link(caller, attachment)?.unseen;
        unseen.drain(..unseen.partition_point(|recall| recall.stamp <= seen));
        Ok((
            unseen.iter().take(RECALLS_PER_PULSE).copied().collect(),
            unseen.len() <= RECALLS_PER_PULSE,
        ))
    }

    /// Says whether the mount must now be told.
    pub fn ask_to_release(&mut self, session: SessionId, now: Instant) -> bool {
        let link = self
            .members
            .get_mut(&session)
            .and_then(|member| member.link.as_mut());
        let due = link.filter(|link| {
            link.release
                .is_none_or(|(asked, _)| now >= asked + RELEASE_REMINDER)
        });
        due.map(|link| link.release = Some((now, true))).is_some()
    }

    pub fn take_release(
        &mut self,
        caller: Caller,
        attachment: Attachment,
    ) -> Result<bool, Refusal> {
        Ok(self
            .link(caller, attachment)?
            .release
            .as_mut()
            .is_some_and(|(_, untold)| std::mem::take(untold)))
    }

    /// The next claim is a new one, and nobody has asked for it yet.
    pub fn note_released(&mut self, caller: Caller) {
        if let Some(link) = self
            .member(caller)
            .ok()
            .and_then(|member| member.link.as_mut())
        {
            link.release = None;
        }
    }

    pub fn is_doomed(&self, ino: Ino) -> bool {
        self.doomed.contains(&ino)
    }

    /// Call this *before* reading the inode: then any change that the read misses recalls it.
    pub fn grant(&mut self, caller: Caller, ino: Ino) -> Option<Grant> {
        self.hold(caller, ino, !self.is_changed_by_others(ino, caller.session))
    }

    pub fn is_changed_by_others(&self, ino: Ino, session: SessionId) -> bool {
        let by_others = |authors: &Vec<_>| authors.iter().any(|author| *author != Some(session));
        self.changing.get(&ino).is_some_and(by_others)
    }

    fn hold(&mut self, caller: Caller, ino: Ino, leased: bool) -> Option<Grant> {
        let member = self
            .members
            .get_mut(&caller.session)
            .filter(|member| member.mount == caller.mount)?;
        let link = member
            .link
            .as_mut()
            .filter(|link| !link.overrun && link.holds < MAX_HOLDS_PER_SESSION)?;
        if self.doomed.contains(&ino) {
            return None;
        }
        self.stamp += 1;
        let (stamp, lease) = (self.stamp, leased.then_some(self.stamp));
        let holds = self
            .holds
            .entry(ino)
            .or_insert_with(|| Vec::with_capacity(1));
        match holds.iter_mut().find(|hold| hold.session == caller.session) {
            Some(hold) => (hold.stamp, hold.lease) = (stamp, lease.or(hold.lease)),
            None => {
                holds.push(Hold {
                    session: caller.session,
                    stamp,
                    lease,
                });
                link.holds += 1;
            }
        }
        Some(Grant {
            attachment: link.attachment,
            stamp,
            leased,
        })
    }

    pub fn give_back(
        &mut self,
        caller: Caller,
        attachment: Attachment,
        returns: &[Return],
    ) -> Result<(), Refusal> {
        self.link(caller, attachment)?;
        for returned in returns {
            let mut released = 0;
            if let Some(holds) = self.holds.get_mut(&returned.ino) {
                holds.retain_mut(|hold| {
                    if hold.session != caller.session {
                        return true;
                    }
                    hold.lease.take_if(|lease| *lease <= returned.stamp);
                    released = usize::from(!returned.pinned && hold.stamp <= returned.stamp);
                    released == 0
                });
                if holds.is_empty() {
                    self.holds.remove(&returned.ino);
                }
            }
            let link = self.link(caller, attachment)?;
            link.holds = link.holds.saturating_sub(released);
            link.unanswered.remove(&returned.stamp);
        }
        Ok(())
    }

    /// Forgets the holds on an inode that does not exist.
    pub fn forget(&mut self, ino: Ino) {
        for hold in self.holds.remove(&ino).unwrap_or_default() {
            if let Some(link) = self
                .members
                .get_mut(&hold.session)
                .and_then(|member| member.link.as_mut())
            {
                link.holds = link.holds.saturating_sub(1);
            }
        }
    }

    /// Stops leasing these inodes to others until [`Self::end_change`], and recalls them.
    pub fn begin_change(
        &mut self,
        author: Author,
        touched: &[(Ino, RecallReason)],
        now: Instant,
    ) -> Vec<Awaited> {
        for (ino, _) in touched {
            self.changing
                .entry(*ino)
                .or_default()
                .push(author.session());
        }
        self.recall(author, touched, now)
    }

    pub fn end_change(&mut self, author: Author, touched: &[(Ino, RecallReason)]) {
        for (ino, _) in touched {
            let Some(authors) = self.changing.get_mut(ino) else {
                continue;
            };
            if let Some(index) = authors.iter().position(|other| *other == author.session()) {
                authors.swap_remove(index);
            }
            if authors.is_empty() {
                self.changing.remove(ino);
            }
        }
    }

    pub fn recall(
        &mut self,
        author: Author,
        touched: &[(Ino, RecallReason)],
        now: Instant,
    ) -> Vec<Awaited> {
        let mut awaited = Vec::new();
        if fault::is_on(fault::NO_RECALL) {
            return awaited;
        }
        for &(ino, reason) in touched {
            for hold in self.holds.get(&ino).into_iter().flatten() {
                let Some(member) = self.members.get_mut(&hold.session) else {
                    continue;
                };
                let reason = match author {
                    Author::Session(session) if session == hold.session => continue,
                    Author::Mount(mount) if mount == member.mount => RecallReason::Change,
                    _ => reason,
                };
                let cares = hold.lease.is_some() || reason != RecallReason::Change;
                let Some(link) = member.link.as_mut().filter(|_| cares) else {
                    continue;
                };
                self.stamp += 1;
                link.overrun |=
                    link.unanswered.len().max(link.unseen.len()) >= MAX_UNANSWERED_RECALLS;
                if !link.overrun {
                    link.unseen.push_back(Recall {
                        ino,
                        stamp: self.stamp,
                        reason,
                    });
                    link.unanswered.insert(self.stamp);
                }
                let deadline = link.renewed.min(now) + LEASE_WITH_MARGIN;
                awaited.push(Awaited {
                    session: hold.session,
                    stamp: self.stamp,
                    deadline,
                });
            }
        }
        awaited
    }

    pub fn is_answered(&self, awaited: &Awaited) -> bool {
        let link = self
            .members
            .get(&awaited.session)
            .and_then(|member| member.link.as_ref());
        link.is_none_or(|link| !link.overrun && !link.unanswered.contains(&awaited.stamp))
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        !self.all_reported() || self.holds.contains_key(&ino)
    }

    /// Picks the orphans that nobody holds, and keeps it so until [`Self::end_doom`].
    pub fn doom(&mut self, orphans: &[Ino]) -> Vec<Ino> {
        let unheld: Vec<Ino> = orphans
            .iter()
            .copied()
            .filter(|ino| !self.is_held(*ino))
            .collect();
        self.doomed.extend(&unheld);
        unheld
    }

    pub fn end_doom(&mut self) {
        self.doomed.clear();
    }
}
