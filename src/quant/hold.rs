//! Which layers a constructor has kept.
//!
//! A constructor may build a layer only to compute another from it, as in folding a BatchNorm by
//! hand, and then drop it. A layer signs in here when it is built, and out when it is dropped.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use super::control::lock;

/// What a layer can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Weight,
    Float,
    Activation,
}

/// A part, its name, and a number that tells the layers that hold it apart.
type Key = (Part, String, u64);

#[derive(Debug, Default)]
struct Ledger {
    open: BTreeSet<Key>,
    issued: u64,
}

/// The holds of one model's layers.
#[derive(Clone, Debug, Default)]
pub(super) struct Holds(Arc<Mutex<Ledger>>);

/// A layer's entry in [`Holds`], which its clones share. The default holds nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Hold {
    _entry: Option<Arc<Entry>>,
}

struct Entry(Holds, Key);

impl std::fmt::Debug for Entry {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.1.fmt(f)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        lock(&self.0.0).open.remove(&self.1);
    }
}

impl Holds {
    pub(super) fn take(&self, part: Part, name: &str) -> Hold {
        let mut ledger = lock(&self.0);
        ledger.issued += 1;
        let key = (part, name.to_owned(), ledger.issued);
        ledger.open.insert(key.clone());
        Hold {
            _entry: Some(Arc::new(Entry(self.clone(), key))),
        }
    }

    /// Whether a layer that still exists holds this part.
    pub(super) fn has(&self, part: Part, name: &str) -> bool {
        let [first, last] = [0, u64::MAX].map(|number| (part, name.to_owned(), number));
        lock(&self.0).open.range(first..=last).next().is_some()
    }
}
