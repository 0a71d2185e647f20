//! The switches that all quantizers of one model read.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::ops::rounding::Rounding;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Phase {
    Training,
    /// Everything passes through in float, and is observed.
    Calibrating,
    /// Hard rounding, and nothing is observed.
    Evaluating,
}

#[derive(Debug)]
pub(super) struct Control {
    pub(super) rounding: Mutex<Rounding>,
    phase: Mutex<Phase>,
}

/// No lock here guards an invariant that a panic elsewhere could break.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Control {
    pub(super) fn new() -> Self {
        Self {
            rounding: Mutex::new(Rounding::Ste),
            phase: Mutex::new(Phase::Training),
        }
    }

    pub(super) fn phase(&self) -> Phase {
        *lock(&self.phase)
    }

    /// The rounding for a forward pass, or none while calibrating.
    pub(super) fn active(&self) -> Option<Rounding> {
        match self.phase() {
            Phase::Training => Some(*lock(&self.rounding)),
            Phase::Calibrating => None,
            Phase::Evaluating => Some(Rounding::Hard),
        }
    }

    pub(super) fn during<R>(&self, phase: Phase, body: impl FnOnce() -> R) -> R {
        struct Restore<'a>(&'a Mutex<Phase>, Phase);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                *lock(self.0) = self.1;
            }
        }
        let _restore = Restore(
            &self.phase,
            std::mem::replace(&mut *lock(&self.phase), phase),
        );
        body()
    }
}
