use super::*;

const FILE: Ino = Ino(7);
const A: Caller = Caller {
    mount: MountId(10),
    session: SessionId(1),
};
const B: Caller = Caller {
    mount: MountId(20),
    session: SessionId(2),
};
const CHANGE: &[(Ino, RecallReason)] = &[(FILE, RecallReason::Change)];

fn attach(
    leases: &mut Leases,
    caller: Caller,
    attempt: u64,
    open: &[Ino],
    now: Instant,
) -> Result<Attachment, Refusal> {
    leases.attach(
        &Attach {
            caller,
            attempt,
            open: open.to_vec(),
        },
        now,
    )
}

fn attached() -> (Leases, Attachment, Instant) {
    let now = Instant::now();
    let mut leases = Leases::new(1, 0, &[A, B], now);
    attach(&mut leases, B, 1, &[], now).unwrap();
    let attachment = attach(&mut leases, A, 1, &[], now).unwrap();
    (leases, attachment, now)
}

fn returned(stamp: u64) -> Return {
    Return {
        ino: FILE,
        stamp,
        pinned: false,
    }
}

#[test]
fn a_change_waits_for_other_holders_and_leases_only_to_its_author_meanwhile() {
    let (mut leases, attachment, now) = attached();
    assert!(leases.grant(A, FILE).unwrap().leased && leases.grant(B, FILE).unwrap().leased);
    let author = Author::Session(B.session);
    let [awaited] = leases.begin_change(author, CHANGE, now)[..] else {
        panic!("one recall")
    };
    assert!(!leases.is_answered(&awaited));
    assert!(!leases.grant(A, FILE).unwrap().leased && leases.grant(B, FILE).unwrap().leased);

    let stamp = leases.recalls(A, attachment, 0).unwrap().0[0].stamp;
    leases.give_back(A, attachment, &[returned(stamp)]).unwrap();
    assert!(leases.is_answered(&awaited));
    leases.end_change(author, CHANGE);
    assert!(leases.recall(author, CHANGE, now).is_empty());
    assert!(leases.grant(A, FILE).unwrap().leased);
}

#[test]
fn giving_up_an_old_grant_leaves_a_newer_one_standing() {
    let (mut leases, attachment, now) = attached();
    let stamp = leases.grant(A, FILE).unwrap().stamp;
    leases.grant(A, FILE);
    leases.give_back(A, attachment, &[returned(stamp)]).unwrap();
    assert_eq!(leases.recall(Author::Cluster, CHANGE, now).len(), 1);
}

#[test]
fn a_new_leader_collects_nothing_until_every_mount_has_named_its_open_files() {
    let now = Instant::now();
    let mut leases = Leases::new(1, 0, &[A, B], now);
    attach(&mut leases, A, 2, &[FILE], now).unwrap();
    assert!(leases.grace(now).is_some() && leases.doom(&[Ino(8)]).is_empty());
    leases.dismiss(B.session);
    assert_eq!(attach(&mut leases, A, 1, &[], now), Err(Refusal::Detached));
    assert!(leases.grace(now).is_none());
    assert_eq!(leases.doom(&[FILE, Ino(8)]), [Ino(8)]);
    assert_eq!(leases.grant(A, Ino(8)), None);
}
