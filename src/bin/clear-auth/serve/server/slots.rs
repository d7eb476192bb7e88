//! Limits the open connections, by closing one that is doing nothing when a new one needs its room.
//!
//! A new connection cannot simply be refused: until it has sent a request, nobody knows whose it is.
//! So there are [`NEWCOMERS`] places beyond the limit, which only connections that have made no call
//! with a key can take. The stack admits no more calls at once than the limit, so there is always an
//! idle connection to close.
//!
//! Whoever has the most idle connections loses one, the longest idle. A program that leaks connections
//! therefore closes its own. All those without a key count as one holder, so a flood of them does too.

use std::{
    cmp::Reverse,
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use metrics::Gauge;
use tokio::{sync::Notify, time::Instant};

use crate::serve::workspaces::{Caller, Share};

/// How many connections a full gateway still takes, to find out whose they are.
pub const NEWCOMERS: usize = 128;

/// Clones share the slots.
#[derive(Clone)]
pub struct Slots(Arc<Mutex<Table>>);

/// One connection's place. The server puts it in each request's extensions, in an `Arc`.
pub struct Slot {
    id: u64,
    slots: Slots,
    evicted: Arc<Notify>,
}

struct Table {
    limit: usize,
    open: HashMap<u64, Occupant>,
    with_key: usize,
    next_id: u64,
    gauge: Gauge,
}

struct Occupant {
    address: IpAddr,
    /// Who made the last call on the connection.
    caller: Option<Arc<Caller>>,
    call: Option<Share>,
    idle_since: Instant,
    evicted: Arc<Notify>,
}

/// Someone whose idle connections are counted together.
#[derive(PartialEq, Eq, Hash)]
enum Holder<'a> {
    NoKey,
    Address(IpAddr),
    Workspace(&'a str),
    Key(&'a str, &'a str),
}

impl Slots {
    pub fn new(limit: usize, gauge: Gauge) -> Self {
        let table = Table { limit, open: HashMap::new(), with_key: 0, next_id: 0, gauge };
        Self(Arc::new(table.into()))
    }

    pub fn open(&self, address: IpAddr) -> Slot {
        let (mut table, evicted) = (self.table(), Arc::new(Notify::new()));
        if table.is_full() {
            table.evict(|_| true);
        }
        table.next_id += 1;
        let (id, idle_since) = (table.next_id, Instant::now());
        let occupant =
            Occupant { address, caller: None, call: None, idle_since, evicted: evicted.clone() };
        table.open.insert(id, occupant);
        table.gauge.set(table.open.len() as f64);
        Slot { id, slots: self.clone(), evicted }
    }

    /// Whether the next connection will displace one.
    pub fn is_full(&self) -> bool {
        self.table().is_full()
    }

    pub fn has_calls(&self) -> bool {
        self.table().open.values().any(|occupant| occupant.call.is_some())
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Slot {
    /// Keeps the connection from being evicted, and holds `call`, until [`Self::end_call`].
    pub fn start_call(&self, call: Share) {
        let mut table = self.slots.table();
        let Some(occupant) = table.open.get_mut(&self.id) else { return };
        let is_first_call = occupant.caller.replace(call.caller().clone()).is_none();
        occupant.call = Some(call);
        table.with_key += usize::from(is_first_call);
        if table.with_key > table.limit {
            table.evict(|occupant| occupant.caller.is_some());
        }
    }

    pub(super) fn end_call(&self) {
        if let Some(occupant) = self.slots.table().open.get_mut(&self.id) {
            (occupant.call, occupant.idle_since) = (None, Instant::now());
        }
    }

    /// Ends when the connection must close to make room for another.
    pub(super) async fn evicted(&self) {
        self.evicted.notified().await;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.table().remove(self.id);
    }
}

impl Table {
    fn is_full(&self) -> bool {
        self.open.len() >= self.limit + NEWCOMERS
    }

    fn evict(&mut self, is_candidate: impl Fn(&Occupant) -> bool) {
        let idle = || self.open.iter().filter(|(_, occupant)| occupant.call.is_none());
        let candidates = || idle().filter(|(_, occupant)| is_candidate(occupant));
        let mut counts = HashMap::<Holder<'_>, usize>::new();
        for holder in candidates().flat_map(|(_, occupant)| occupant.holders()) {
            *counts.entry(holder).or_default() += 1;
        }
        let chosen = candidates().max_by_key(|&(id, occupant)| {
            let counts = occupant.holders().map(|holder| counts[&holder]);
            (counts, Reverse((occupant.idle_since, id)))
        });
        let Some((&id, occupant)) = chosen else { return };
        let caller = occupant.caller.as_deref();
        tracing::info!(
            address = %occupant.address,
            workspace = caller.map(|caller| tracing::field::display(&caller.workspace)),
            key = caller.map(|caller| tracing::field::display(&caller.key)),
            "closed an idle connection to make room for a new one",
        );
        occupant.evicted.notify_one();
        self.remove(id);
    }

    fn remove(&mut self, id: u64) {
        if let Some(occupant) = self.open.remove(&id) {
            self.with_key -= usize::from(occupant.caller.is_some());
            self.gauge.set(self.open.len() as f64);
        }
    }
}

impl Occupant {
    /// The widest first.
    fn holders(&self) -> [Holder<'_>; 2] {
        match self.caller.as_deref() {
            Some(Caller { workspace, key, .. }) => {
                [Holder::Workspace(workspace), Holder::Key(workspace, key)]
            }
            None => [Holder::NoKey, Holder::Address(self.address)],
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::serve::workspaces::Shares;

    fn with_call(slots: &Slots, workspace: &str) -> Slot {
        let slot = slots.open([10, 0, 0, 1].into());
        slot.start_call(
            Shares::new("calls", 1, false).empty_share(&Caller::new(workspace, "erp", true)),
        );
        slot
    }

    fn evicted(slots: &[Slot]) -> Vec<usize> {
        (0..slots.len()).filter(|&index| slots[index].evicted().now_or_never().is_some()).collect()
    }

    #[test]
    fn whoever_has_the_most_idle_connections_loses_the_longest_idle() {
        let slots = Slots::new(4, Gauge::noop());
        let open = ["quiet", "leaky", "leaky", "leaky"].map(|name| with_call(&slots, name));
        [0, 3, 2].into_iter().for_each(|index| open[index].end_call());
        let _new = with_call(&slots, "quiet");
        assert_eq!(evicted(&open), [3]);
    }

    #[test]
    fn leaked_connections_make_room_for_a_burst_of_new_ones() {
        let slots = Slots::new(1024, Gauge::noop());
        let leaked: Vec<_> = (0..1024).map(|_| with_call(&slots, "leaky")).collect();
        leaked.iter().for_each(Slot::end_call);
        let burst: Vec<_> =
            (0..NEWCOMERS + 300).map(|_| slots.open([10, 0, 0, 2].into())).collect();
        assert_eq!((evicted(&leaked).len(), evicted(&burst).len()), (300, 0));
    }

    #[test]
    fn a_flood_without_keys_displaces_only_its_own_connections() {
        let slots = Slots::new(2, Gauge::noop());
        let mut open = vec![with_call(&slots, "a"), slots.open([10, 0, 0, 1].into())];
        open[0].end_call();
        open.extend((0..NEWCOMERS + 2).map(|_| slots.open([10, 0, 0, 2].into())));
        assert_eq!(evicted(&open), [2, 3]);
    }
}
