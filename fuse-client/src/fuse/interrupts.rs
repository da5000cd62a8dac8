//! Delivers the kernel's interrupts to the requests that are waiting.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use fuser::{Errno, RequestId};
use parking_lot::Mutex;
use tokio::sync::SetOnce;

type Arrival = Arc<SetOnce<()>>;

/// Has an entry for each unanswered request that has had to wait, so the kernel bounds its size.
#[derive(Clone, Default)]
pub struct Interrupts(Arc<Mutex<HashMap<RequestId, Arrival>>>);

/// One request's interrupt. A request that never waits for it is never entered in the table.
pub struct Interrupt {
    table: Interrupts,
    request: RequestId,
    arrival: OnceLock<Arrival>,
}

impl Interrupts {
    pub fn of(&self, request: RequestId) -> Interrupt {
        Interrupt {
            table: self.clone(),
            request,
            arrival: OnceLock::new(),
        }
    }

    /// `EAGAIN` makes the library deliver it again later, if the request is still unanswered then.
    pub fn deliver(&self, request: RequestId) -> Result<(), Errno> {
        let arrival = self.0.lock().get(&request).cloned();
        // The library may deliver one interrupt twice.
        let _ = arrival.ok_or(Errno::EAGAIN)?.set(());
        Ok(())
    }
}

impl Interrupt {
    /// Returns at once if it has arrived before.
    pub async fn arrived(&self) {
        let enter = || self.table.0.lock().entry(self.request).or_default().clone();
        self.arrival.get_or_init(enter).wait().await;
    }
}

impl Drop for Interrupt {
    fn drop(&mut self) {
        if self.arrival.get().is_some() {
            self.table.0.lock().remove(&self.request);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn an_interrupt_reaches_only_its_own_request_and_only_while_that_waits() {
        let table = Interrupts::default();
        let [first, second] = [2, 4].map(|id| table.of(RequestId(id)));
        let has_arrived = |interrupt: &Interrupt| interrupt.arrived().now_or_never().is_some();
        assert_eq!(table.deliver(RequestId(2)), Err(Errno::EAGAIN));
        assert!(!has_arrived(&first) && !has_arrived(&second));

        assert_eq!(table.deliver(RequestId(2)), Ok(()));
        assert!(has_arrived(&first) && !has_arrived(&second));
        drop((first, second));
        assert!(table.0.lock().is_empty());
    }
}
