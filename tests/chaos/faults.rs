//! The kinds of fault, and their order for a seed.

use std::time::Duration;

use fastrand::Rng;

use crate::rig::Harm;

/// Of the nodes, and of the mounts.
pub const HOSTS: usize = 3;
const MAX_OVERLAPPING: usize = 3;

/// Destroys nothing that was synced, so several may strike at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeFault {
    Kill,
    /// By `SIGTERM`, so it hands over what it leads.
    Stop,
    Freeze,
    PowerLoss,
    PowerLossOfAll,
    CutFromAll,
    CutFromNodes,
    CutFromNextNode,
    HearsNobody,
    HeardByNobody,
    UnheardByNextNode,
    PacketLoss,
    /// Begins a shift down, in which the victim, and sometimes the next node too, is to sleep.
    Shift,
    /// The victim is killed while the files of its shard are being coded, decoded or thinned out.
    KillWhileStoredAnew(Change),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Code,
    Decode,
    Delete,
}

/// Strikes only a cluster that is whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskFault {
    Blocks(Harm),
    Ssts(Harm),
    Wal(Harm),
    Emptied,
    FullToTheReserve,
    FullToTheLastByte,
}

/// Changes which nodes or disks the cluster has. It strikes only a cluster that is whole, and
/// leaves it with as many nodes as before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upheaval {
    /// Some node loses power while a newcomer joins. Then the victim is drained.
    Add,
    /// Some node loses power while the victim is drained. Then a newcomer joins.
    Drain,
    /// `recover` from the victim, which is behind. The others' old disks return together.
    Recover,
    /// `backup restore` after every database is lost. The victim's old disk returns.
    Restore,
    /// The victim is rebuilt on a new disk, and then gets its old one back.
    Return,
    /// The victim's disk goes back to a snapshot.
    RollBack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MountFault {
    Kill,
    Freeze { until_fenced: bool },
    Cut { until_fenced: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Node(NodeFault),
    Disk(DiskFault),
    Upheaval(Upheaval),
    Mount(MountFault),
}

/// Faults that strike one after another and are healed together.
pub type Round = Vec<Strike>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Strike {
    pub fault: Fault,
    /// The number of the node or the mount.
    pub victim: usize,
    /// Until the next strike of the round, or the healing. Some outlast an election, some do not.
    pub hold: Duration,
}

pub fn of_nodes() -> Vec<Fault> {
    use NodeFault::*;
    let processes = [Kill, Stop, Freeze, PowerLoss, PowerLossOfAll, Shift];
    let two_way = [CutFromAll, CutFromNodes, CutFromNextNode, PacketLoss];
    let one_way = [HearsNobody, HeardByNobody, UnheardByNextNode];
    let all = [&processes[..], &two_way, &one_way].concat();
    all.into_iter().map(Fault::Node).collect()
}

pub fn of_tiers() -> Vec<Fault> {
    [Change::Code, Change::Decode, Change::Delete]
        .map(|change| Fault::Node(NodeFault::KillWhileStoredAnew(change)))
        .to_vec()
}

pub fn of_disks() -> Vec<Fault> {
    use DiskFault::*;
    let rot = [Harm::Flip, Harm::Truncate].map(|harm| [Blocks(harm), Ssts(harm), Wal(harm)]);
    let all = rot.concat().into_iter();
    (all.chain([Emptied, FullToTheReserve, FullToTheLastByte]))
        .map(Fault::Disk)
        .collect()
}

pub fn upheavals() -> Vec<Fault> {
    use Upheaval::*;
    let all = [Add, Drain, Recover, Restore, Return, RollBack];
    all.map(Fault::Upheaval).to_vec()
}

/// Every kind. Those of nodes come more often, as they are quick and can overlap.
pub fn long_deck() -> Vec<Fault> {
    let nodes = [of_nodes(), of_tiers()].concat().repeat(4);
    [nodes, of_disks(), upheavals(), of_mounts()].concat()
}

/// The faults that have one of these words in their names, as a run prints them.
pub fn named(deck: &[Fault], words: &str) -> Vec<Fault> {
    let mut chosen = Vec::new();
    for word in words.split(',').map(str::trim) {
        let is_meant = |fault: &&Fault| {
            let name = format!("{fault:?}");
            (name.split(|letter: char| !letter.is_alphabetic()))
                .any(|part| !part.is_empty() && part.eq_ignore_ascii_case(word))
        };
        let meant = Vec::from_iter(deck.iter().filter(is_meant));
        assert!(!meant.is_empty(), "no fault is named {word:?}: {deck:?}");
        for fault in meant {
            if !chosen.contains(fault) {
                chosen.push(*fault);
            }
        }
    }
    chosen
}

pub fn of_mounts() -> Vec<Fault> {
    use MountFault::*;
    let silences =
        [false, true].map(|until_fenced| [Freeze { until_fenced }, Cut { until_fenced }]);
    let all = silences.concat().into_iter().chain([Kill]);
    all.map(Fault::Mount).collect()
}

/// Deals from a shuffled deck, so that even a short run meets every kind.
pub fn plan(deck: &[Fault], count: usize, seed: u64) -> Vec<Round> {
    let (mut random, mut hand) = (Rng::with_seed(seed), Vec::new());
    let mut rounds: Vec<Round> = Vec::new();
    for _ in 0..count {
        if hand.is_empty() {
            hand = deck.to_vec();
            random.shuffle(&mut hand);
        }
        let strike = Strike {
            fault: hand.pop().unwrap(),
            victim: random.usize(..HOSTS),
            hold: Duration::from_millis(random.u64(100..2800)),
        };
        let is_of_node = |strike: &Strike| matches!(strike.fault, Fault::Node(_));
        let joined = rounds.last_mut().filter(|round| {
            is_of_node(&strike) && is_of_node(&round[0]) && round.len() < MAX_OVERLAPPING
        });
        match joined.filter(|_| random.bool()) {
            Some(round) => round.push(strike),
            None => rounds.push(vec![strike]),
        }
    }
    rounds
}

#[test]
fn a_seed_gives_one_plan_in_which_only_faults_of_nodes_overlap() {
    let deck = long_deck();
    let rounds = plan(&deck, 200, 7);
    assert_eq!(rounds, plan(&deck, 200, 7));
    assert_ne!(rounds, plan(&deck, 200, 8));
    assert_eq!(rounds.concat().len(), 200);
    let overlapping = rounds.iter().filter(|round| round.len() > 1).flatten();
    assert!(overlapping.clone().count() > 0);
    assert!((overlapping.map(|it| it.fault)).all(|fault| matches!(fault, Fault::Node(_))));
}

#[test]
fn a_run_as_long_as_its_deck_meets_every_kind() {
    let deck = long_deck();
    let dealt = plan(&deck, deck.len(), 7).concat();
    assert!(deck.len() <= 100, "200 faults must meet each kind twice");
    assert!((deck.iter()).all(|kind| dealt.iter().any(|strike| strike.fault == *kind)));
}

#[test]
fn kinds_are_chosen_by_whole_words() {
    let kills = [Fault::Node(NodeFault::Kill), Fault::Mount(MountFault::Kill)];
    assert_eq!(named(&long_deck(), "kill"), kills);
    assert_eq!(named(&long_deck(), "Add, Upheaval"), upheavals());
}
