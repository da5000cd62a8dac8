//! What form a block should have: copies, or a code.

use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::tier::{Code, Want};

use super::ClusterView;
use super::gears::is_filling;
use super::safety::Rule;
use super::stripes::{Mend, choose_code, saves_space};
use crate::namespace::Layout;
use crate::namespace::sharing::Wish;

pub struct Goal {
    pub want: Want,
    pub wants_code: Option<bool>,
    /// Without those for being hot.
    copies: usize,
    code: Option<Code>,
}

impl Goal {
    pub fn of(cluster: &ClusterView, Wish { want, coded }: Wish) -> Self {
        let copies = Rule::of(cluster).wanting(want.without_extra()).copies();
        let code = choose_code(cluster, copies).ok();
        Self {
            want,
            wants_code: coded,
            copies,
            code: code.filter(|_| coded != Some(false)),
        }
    }

    /// `None` if the stripe can stay, and else whether copies are better than waiting for a code.
    pub fn rejects(&self, cluster: &ClusterView, layout: Layout) -> Option<bool> {
        let copies = self.want.copies;
        match (Layout { copies, ..layout }).mend(cluster) {
            Some(Mend::Recode { is_urgent }) => Some(is_urgent),
            _ => (self.wants_code == Some(false)).then_some(true),
        }
    }

    /// `None` if no code would make so many bytes smaller.
    pub fn code_for(&self, length: u32) -> Option<Code> {
        self.code.filter(|code| {
            length as usize > MAX_INLINE_BYTES && saves_space(*code, length, self.copies)
        })
    }
}

/// Whether a stripe that must go may become copies. They take more space than any code, so they
/// must not be what fills a disk.
pub fn may_copy(cluster: &ClusterView, code: Option<Code>, is_urgent: bool) -> bool {
    (code.is_none() || is_urgent) && !cluster.nodes.iter().any(is_filling)
}
