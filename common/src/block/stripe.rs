//! Reading a coded block: straight from the fragments that hold the bytes, or else by decoding.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::Miss;
use super::coding::complete;
use crate::tier::Code;

/// After this long, other fragments are asked for as well.
const HEDGE_AFTER: Duration = Duration::from_secs(1);

/// Where one stripe's fragments come from.
pub trait Source: Sync {
    /// Exactly these bytes of the fragment, checked.
    fn fetch(
        &self,
        index: usize,
        range: Range<u32>,
    ) -> impl Future<Output = Result<Bytes, Miss>> + Send;

    /// Whether the fragment's node is asleep or has failed recently. It is then asked last.
    fn is_doubtful(&self, index: usize) -> bool;

    fn note_slow(&self, _index: usize) {}
}

/// A range of a coded block.
pub async fn read(
    code: Code,
    block_length: u32,
    range: Range<u32>,
    source: &impl Source,
) -> Result<Bytes, Miss> {
    if !code.is_valid() || range.end > block_length || range.is_empty() {
        return Err(Miss::Unsound);
    }
    let length = code.fragment_length(block_length);
    let range_in = |index: u32| {
        let start = index * length;
        range.start.saturating_sub(start)..(range.end - start).min(length)
    };
    let indices = range.start / length..range.end.div_ceil(length);
    let slices = if indices.len() > 2
        && indices
            .clone()
            .any(|index| source.is_doubtful(index as usize))
    {
        // Fetch whole fragments, so that one decoding serves the whole range.
        let wanted: Vec<usize> = indices.clone().map(|index| index as usize).collect();
        let whole = read_fragments(code, &wanted, 0..length, source).await?;
        let cut = |(fragment, within): (Bytes, Range<u32>)| {
            fragment.slice(within.start as usize..within.end as usize)
        };
        whole
            .into_iter()
            .zip(indices.map(range_in))
            .map(cut)
            .collect()
    } else {
        let read_slice = |index: u32| {
            let within = range_in(index);
            async move { read_fragments(code, &[index as usize], within, source).await }
        };
        try_join_all(indices.map(read_slice)).await?.concat()
    };
    Ok(match &slices[..] {
        [only] => only.clone(),
        _ => slices.concat().into(),
    })
}

/// The same range of each of the `wanted` fragments.
pub async fn read_fragments(
    code: Code,
    wanted: &[usize],
    range: Range<u32>,
    source: &impl Source,
) -> Result<Vec<Bytes>, Miss> {
    let enough = usize::from(code.data);
    let mut untried: Vec<usize> = (0..code.fragments()).collect();
    untried.sort_by_cached_key(|index| (source.is_doubtful(*index), !wanted.contains(index)));
    let is_direct = wanted.iter().all(|index| {
        untried
            .iter()
            .take(wanted.len())
            .any(|first| first == index)
    });
    let (mut untried, mut goal) = (
        untried.into_iter(),
        if is_direct { wanted.len() } else { enough },
    );

    let mut known: Vec<Option<Bytes>> = vec![None; code.fragments()];
    let (mut asks, mut awaited, mut unsound) = (FuturesUnordered::new(), Vec::new(), Vec::new());
    loop {
        let in_hand = known.iter().flatten().count();
        let direct: Option<Vec<Bytes>> = wanted
            .iter()
            .map(|index| known.get(*index)?.clone())
            .collect();
        if let Some(direct) = direct {
            return Ok(direct);
        }
        if in_hand >= enough {
            let all = complete(code, &known).ok_or(Miss::Unsound)?;
            return wanted
                .iter()
                .map(|index| all.get(*index).cloned().ok_or(Miss::Unsound))
                .collect();
        }
        for index in untried
            .by_ref()
            .take(goal.saturating_sub(in_hand + awaited.len()))
        {
            let range = range.clone();
            asks.push(async move { (index, source.fetch(index, range).await) });
            awaited.push(index);
        }
        match timeout(HEDGE_AFTER, asks.next()).await {
            Ok(Some((index, result))) => {
                awaited.retain(|other| *other != index);
                unsound.extend((result == Err(Miss::Unsound)).then_some(index));
                goal = if result.is_ok() { goal } else { enough };
                known[index] = result.ok();
            }
            // Waiting for the nodes that did not answer is worth it only if they could help.
            Ok(None) => {
                let is_lost = unsound.len() > usize::from(code.parity)
                    && wanted.iter().any(|index| unsound.contains(index));
                return Err(if is_lost {
                    Miss::Unsound
                } else {
                    Miss::Unreachable
                });
            }
            Err(_) => {
                awaited.drain(..).for_each(|index| source.note_slow(index));
                goal = enough;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use fastrand::Rng;

    use super::*;
    use crate::block::coding::encode;

    const CODE: Code = Code { data: 6, parity: 4 };

    struct Shelf {
        fragments: Vec<Result<Bytes, Miss>>,
        doubtful: Vec<usize>,
        served_bytes: AtomicUsize,
    }

    impl Source for Shelf {
        async fn fetch(&self, index: usize, range: Range<u32>) -> Result<Bytes, Miss> {
            let fragment = self.fragments[index].clone()?;
            self.served_bytes.fetch_add(range.len(), Relaxed);
            Ok(fragment.slice(range.start as usize..range.end as usize))
        }

        fn is_doubtful(&self, index: usize) -> bool {
            self.doubtful.contains(&index)
        }
    }

    #[tokio::test]
    async fn a_read_fetches_only_its_bytes_and_outlives_any_four_fragments() {
        for seed in 0..500 {
            let mut rng = Rng::with_seed(seed);
            let mut block = vec![0; rng.usize(1..500)];
            rng.fill(&mut block);
            let (length, start) = (block.len() as u32, rng.u32(..block.len() as u32));
            let range = start..rng.u32(start + 1..=length);
            let wanted = Ok(Bytes::copy_from_slice(
                &block[start as usize..range.end as usize],
            ));
            let fragments = encode(CODE, &block).unwrap().into_iter().map(Ok).collect();
            let mut shelf = Shelf {
                fragments,
                doubtful: Vec::new(),
                served_bytes: 0.into(),
            };
            assert_eq!(read(CODE, length, range.clone(), &shelf).await, wanted);
            assert_eq!(shelf.served_bytes.load(Relaxed), range.len());

            let doubted = rng.usize(..=10);
            shelf.doubtful = rng.choose_multiple(0..10, doubted);
            for lost in rng.choose_multiple(0..10, 4) {
                shelf.fragments[lost] = Err(Miss::Unsound);
            }
            assert_eq!(read(CODE, length, range, &shelf).await, wanted);

            let fifth = shelf.fragments.iter().position(Result::is_ok).unwrap();
            for miss in [Miss::Unsound, Miss::Unreachable] {
                shelf.fragments[fifth] = Err(miss);
                assert_eq!(read(CODE, length, 0..length, &shelf).await, Err(miss));
            }
        }
    }

    #[tokio::test]
    async fn a_read_does_not_wait_for_a_node_that_could_not_save_it() {
        let mut fragments = vec![Err(Miss::Unsound); CODE.fragments()];
        fragments[0] = Err(Miss::Unreachable);
        let shelf = Shelf {
            fragments,
            doubtful: vec![0],
            served_bytes: 0.into(),
        };
        assert_eq!(read(CODE, 600, 0..1, &shelf).await, Err(Miss::Unreachable));
        assert_eq!(read(CODE, 600, 599..600, &shelf).await, Err(Miss::Unsound));
    }
}
