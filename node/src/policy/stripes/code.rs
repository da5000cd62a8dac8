//! Which code a cluster gives its cold files.

use rdfs_common::limits::MAX_COPIES;
use rdfs_common::tier::{Code, Coding};
use thiserror::Error;

use super::Picked;
use crate::policy::ClusterView;

const PAPER_CODE: Code = Code { data: 6, parity: 4 };
/// A file takes whole pages of its disk, and one more for its header.
const PAGE_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum NoCode {
    #[error("`tier.code` is none")]
    Off,
    #[error("no code is smaller than one copy")]
    OneCopy,
    #[error("the code {code} needs {} nodes, and there are {nodes}", code.fragments())]
    FewNodes { code: Code, nodes: usize },
    #[error("the code {code} needs {} nodes in the lowest gear, and it has {nodes}", code.data)]
    FewInLowGear { code: Code, nodes: usize },
    #[error("the code {0} could not be laid out to survive the loss of a rack")]
    FewRacks(Code),
}

pub(super) fn fits(cluster: &ClusterView, code: Code) -> Result<(), NoCode> {
    let picked = Picked::among_members(cluster, code);
    let has_racks = cluster
        .members()
        .zip(cluster.members().skip(1))
        .any(|(a, b)| a.rack != b.rack);
    if picked.nodes.len() < code.fragments() {
        Err(NoCode::FewNodes {
            code,
            nodes: picked.nodes.len(),
        })
    } else if picked.covering < code.data.into() {
        Err(NoCode::FewInLowGear {
            code,
            nodes: picked.covering,
        })
    } else if has_racks && picked.rack_limit > code.parity.into() {
        Err(NoCode::FewRacks(code))
    } else {
        Ok(())
    }
}

/// For a file that has so many copies: 6+4, or else the cheapest code that survives as much.
/// An operator's code may survive less, but it too must be readable in the lowest gear.
pub fn choose_code(cluster: &ClusterView, copies: usize) -> Result<Code, NoCode> {
    match cluster.coding {
        Coding::Never => return Err(NoCode::Off),
        Coding::Given(code) => {
            return match fits(cluster, code) {
                Ok(()) | Err(NoCode::FewRacks(_)) => Ok(code),
                Err(reason) => Err(reason),
            };
        }
        Coding::Auto if copies < 2 => return Err(NoCode::OneCopy),
        Coding::Auto => {}
    }
    let losses = (copies - 1).min(MAX_COPIES) as u8;
    if PAPER_CODE.parity >= losses && fits(cluster, PAPER_CODE).is_ok() {
        return Ok(PAPER_CODE);
    }
    let cost = |code: &Code| code.fragments() as f64 / f64::from(code.data);
    let most = cluster.members().count().min(MAX_COPIES) as u8;
    let mut codes: Vec<Code> = (2..most)
        .flat_map(|data| (losses..=most - data).map(move |parity| Code { data, parity }))
        .collect();
    codes.retain(|code| cost(code) < copies as f64);
    codes.sort_by(|a, b| cost(a).total_cmp(&cost(b)).then(b.parity.cmp(&a.parity)));
    codes
        .into_iter()
        .find(|code| fits(cluster, *code).is_ok())
        .ok_or_else(|| {
            let least = Code {
                data: 2,
                parity: losses,
            };
            fits(cluster, least)
                .err()
                .unwrap_or(NoCode::FewRacks(least))
        })
}

pub fn saves_space(code: Code, block_length: u32, copies: usize) -> bool {
    let pages =
        |length: u32, files: usize| (u64::from(length).div_ceil(PAGE_BYTES) + 1) * files as u64;
    pages(code.fragment_length(block_length), code.fragments()) < pages(block_length, copies)
}
