//! Shares something scarce between callers, by workspace and then by key, with no setting.
//!
//! Equal parts would leave a lone busy workspace a thousandth of a gateway that serves a thousand. And
//! first come, first served lets one stuck program take everything. So a workspace may have seven
//! eighths of what the other workspaces leave, and a key seven eighths of what its workspace's other
//! keys leave of that. Whoever holds a lot is then refused while there is still room for a newcomer.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::table::Caller;

/// One part in this many is left for others.
const RESERVE: usize = 8;
/// All but the largest of a workspace's keys may together have one part in this many of what is free.
/// Without that, a quiet key would be refused because another of its workspace holds too much.
const MODEST: usize = 16;

/// Clones draw on the same supply.
#[derive(Clone)]
pub struct Shares(Arc<Mutex<Supply>>);

/// A part of the supply. Dropping it gives that part back.
pub struct Share {
    shares: Shares,
    caller: Arc<Caller>,
    amount: usize,
}

struct Supply {
    name: &'static str,
    capacity: usize,
    has_reserve: bool,
    used: usize,
    /// Only those that hold something.
    workspaces: HashMap<Arc<str>, Holdings>,
}

#[derive(Default)]
struct Holdings {
    total: usize,
    by_key: HashMap<Arc<str>, usize>,
    /// A key gets one warning for as long as it holds anything.
    warned_of: HashSet<Arc<str>>,
}

impl Shares {
    /// `name` is for the log. Without `has_reserve`, any caller may take the whole capacity.
    pub fn new(name: &'static str, capacity: usize, has_reserve: bool) -> Self {
        let supply = Supply { name, capacity, has_reserve, used: 0, workspaces: HashMap::new() };
        Self(Arc::new(supply.into()))
    }

    pub fn empty_share(&self, caller: &Arc<Caller>) -> Share {
        Share { shares: self.clone(), caller: caller.clone(), amount: 0 }
    }

    fn supply(&self) -> MutexGuard<'_, Supply> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Share {
    pub fn caller(&self) -> &Arc<Caller> {
        &self.caller
    }

    pub fn amount(&self) -> usize {
        self.amount
    }

    /// Takes `more` if the caller may have it, and says whether it did.
    #[must_use]
    pub fn grow(&mut self, more: usize) -> bool {
        let (mut supply, Caller { workspace, key, .. }) = (self.shares.supply(), &*self.caller);
        if more > supply.allowance(&self.caller) {
            supply.warn_once(&self.caller);
            return false;
        }
        if more > 0 {
            supply.used += more;
            let holdings = supply.workspaces.entry(workspace.clone()).or_default();
            holdings.total += more;
            *holdings.by_key.entry(key.clone()).or_default() += more;
            self.amount += more;
        }
        true
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let (supply, Caller { workspace, key, .. }) = (&mut *self.shares.supply(), &*self.caller);
        let Some(holdings) = supply.workspaces.get_mut(workspace) else { return };
        let Some(held) = holdings.by_key.get_mut(key) else { return };
        *held -= self.amount;
        holdings.total -= self.amount;
        supply.used -= self.amount;
        if *held == 0 {
            holdings.by_key.remove(key);
            holdings.warned_of.remove(key);
        }
        if holdings.total == 0 {
            supply.workspaces.remove(workspace);
        }
    }
}

impl Supply {
    /// How much more the caller may take now.
    fn allowance(&self, caller: &Caller) -> usize {
        let free = self.capacity - self.used;
        if !self.has_reserve {
            return free;
        }
        let Some(Holdings { total, by_key, .. }) = self.workspaces.get(&caller.workspace) else {
            return free;
        };
        let of_key = by_key.get(&caller.key).copied().unwrap_or_default();
        let of_smaller_keys = total - by_key.values().max().unwrap_or(&0);
        let fair = less_reserve(less_reserve(free, *total), of_key);
        fair.max((free / MODEST).saturating_sub(of_key.max(of_smaller_keys)))
    }

    fn warn_once(&mut self, Caller { workspace, key, .. }: &Caller) {
        let Some(holdings) = self.workspaces.get_mut(workspace) else { return };
        if holdings.by_key.contains_key(key) && holdings.warned_of.insert(key.clone()) {
            tracing::warn!(%workspace, %key, "a key has used up its share of the {}", self.name);
        }
    }
}

/// What someone who holds `held` may add from `free`. Whoever holds nothing may take the very last.
fn less_reserve(free: usize, held: usize) -> usize {
    match held {
        0 => free,
        _ => free.saturating_sub((free + held).div_ceil(RESERVE)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(shares: &Shares, workspace: &str, key: &str) -> Share {
        let mut share = shares.empty_share(&Caller::new(workspace, key, true));
        while share.grow(1) {}
        share
    }

    #[test]
    fn each_greedy_key_leaves_room_for_the_next_and_gives_back_what_it_took() {
        let shares = Shares::new("calls", 1024, true);
        for _ in 0..2 {
            let held = [("a", "erp"), ("b", "erp"), ("a", "audit"), ("c", "erp")]
                .map(|(workspace, key)| take_all(&shares, workspace, key));
            assert_eq!(held.each_ref().map(Share::amount), [784, 183, 3, 41]);
        }
        assert!(shares.supply().workspaces.is_empty());
    }

    #[test]
    fn a_workspace_with_many_keys_still_leaves_room_for_another() {
        let shares = Shares::new("calls", 1024, true);
        let _held: Vec<_> = (0..500).map(|key| take_all(&shares, "a", &key.to_string())).collect();
        assert_eq!(take_all(&shares, "b", "erp").amount(), 98);
    }

    #[test]
    fn the_only_key_may_take_everything() {
        assert_eq!(take_all(&Shares::new("calls", 1024, false), "a", "erp").amount(), 1024);
    }
}
