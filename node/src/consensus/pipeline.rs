//! A long-lived stream of appends to one follower, several in flight at once.

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use rdfs_common::clock::Instant;
use rdfs_common::ids::DiskId;
use rdfs_common::transport::{Sender, Stream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::contact::Contact;
use super::error::LinkError;
use super::records::LogId;
use super::timing::{COMMIT_LINGER, SYNCED_ANSWER_TIMEOUT};
use super::wire::{Append, Appended};

/// Bounds the follower's memory. While the window is full, entries gather into larger appends.
const MAX_APPENDS_IN_FLIGHT: usize = 8;

pub struct Pipeline {
    stream: Stream,
    follower: DiskId,
    /// Every append so far was accepted, so the next answer on the stream is to the next append.
    is_reusable: bool,
}

struct InFlight {
    term: u64,
    sent: Instant,
    previous: Option<LogId>,
    last: Option<LogId>,
}

impl InFlight {
    /// Raft would count a match beyond what was sent towards a commit.
    fn check(&self, answer: Appended) -> Result<Appended, LinkError> {
        let fits = match answer {
            Appended::Matched(matched) => matched == self.last,
            Appended::Conflict(id) => Some(id) == self.previous,
            Appended::Outvoted(_) => true,
        };
        fits.then_some(answer).ok_or(LinkError::Invalid)
    }
}

impl Pipeline {
    pub fn new(stream: Stream, follower: DiskId) -> Self {
        Self {
            stream,
            follower,
            is_reusable: false,
        }
    }

    pub fn is_reusable(&self) -> bool {
        self.is_reusable
    }

    /// Sends appends and yields their answers. Both happen in the caller's task.
    pub fn run<'a>(
        &'a mut self,
        first: Append,
        rest: BoxStream<'static, Append>,
        contact: &'a Contact,
    ) -> impl futures_util::Stream<Item = Result<Appended, LinkError>> + Send + 'a {
        self.is_reusable = false;
        let follower = self.follower;
        let (window, in_flight) = mpsc::channel(MAX_APPENDS_IN_FLIGHT);
        let sending = stream::once(send_all(&mut self.stream.send, first, rest, window));
        let send_failure = sending.filter_map(|sent| future::ready(sent.err().map(Err)));

        let start = Some((&mut self.stream.receive, &mut self.is_reusable, in_flight));
        let answers = stream::unfold(start, move |reading| async move {
            let (receive, is_reusable, mut in_flight) = reading?;
            let Some(append) = in_flight.recv().await else {
                *is_reusable = true;
                return None;
            };
            let answer =
                async { append.check(timeout(SYNCED_ANSWER_TIMEOUT, receive.frame()).await??) }
                    .await;
            if let Ok(Appended::Matched(_) | Appended::Conflict(_)) = answer {
                contact.answered(append.term, follower, append.sent);
            }
            let goes_on = matches!(answer, Ok(Appended::Matched(_)));
            Some((answer, goes_on.then_some((receive, is_reusable, in_flight))))
        });
        stream::select(send_failure, answers)
    }
}

async fn send_all(
    send: &mut Sender,
    first: Append,
    rest: BoxStream<'static, Append>,
    window: mpsc::Sender<InFlight>,
) -> Result<(), LinkError> {
    let mut rest = rest.fuse();
    let mut first = Some(first);
    while let Ok(slot) = window.reserve().await {
        let append = match first.take() {
            Some(first) => first,
            None => match next_worth_sending(&mut rest).await {
                Some(append) => append,
                None => break,
            },
        };
        // Noted before sending, so that a half-sent append leaves the pipeline unfit for reuse.
        slot.send(InFlight {
            term: append.vote.term,
            sent: Instant::now(),
            previous: append.previous,
            last: append.ids().last(),
        });
        send.frame(&append).await?;
    }
    Ok(())
}

/// Raft follows each commit with an empty append to announce it. The next append says the same,
/// so waiting briefly for one halves the messages of a busy group.
async fn next_worth_sending(
    appends: &mut stream::Fuse<BoxStream<'static, Append>>,
) -> Option<Append> {
    let mut append = appends.next().await?;
    while append.entries.is_empty() {
        match timeout(COMMIT_LINGER, appends.next()).await {
            Ok(Some(later)) => append = later,
            Ok(None) | Err(_) => break,
        }
    }
    Some(append)
}
