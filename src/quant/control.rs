//! The switches that all layers of one model read.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use candle_core::{Error, Result, Tensor};

use super::pattern::matches;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;
use crate::ops::rounding::Rounding;

/// What a thread does with the model for a while, instead of training it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Phase {
    /// Everything passes through in float, and is observed.
    Calibrating,
    /// Hard rounding.
    Evaluating,
    /// The float model.
    Teaching,
}

/// How one layer computes one call.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mode {
    pub(crate) phase: Option<Phase>,
    /// None for float.
    pub(crate) rounding: Option<Rounding>,
    /// Whether its variables enter the graph, unless they are frozen.
    pub(crate) learns: bool,
    /// Whether the model is as a file gave it, so that its weights are rounded already.
    pub(crate) loaded: bool,
    /// Whether a schedule is between its first and its last step.
    pub(crate) midway: bool,
}

/// Sees the name and the input of each layer that is called, and gives the input to use.
pub(crate) type Listener = Arc<dyn Fn(&str, Tensor) -> Result<Tensor> + Send + Sync>;

struct State {
    rounding: Rounding,
    products: Products,
    /// The phases that are under way, oldest first.
    phases: Vec<(ThreadId, Phase)>,
    /// The thread that last set the rounding.
    trainer: ThreadId,
    loaded: bool,
    midway: bool,
    /// The pattern of the only layers that learn.
    focus: Option<String>,
    listener: Option<Listener>,
    /// An error of a call that could not return it.
    failure: Option<String>,
}

impl State {
    /// A thread has its own phase. One without any is taken for a worker of the latest phase,
    /// unless it is the one that trains.
    fn phase(&self) -> Option<Phase> {
        let latest = self.phases.last()?;
        let me = thread::current().id();
        let own = self.phases.iter().rfind(|(thread, _)| *thread == me);
        own.or((me != self.trainer).then_some(latest))
            .map(|entry| entry.1)
    }
}

pub(crate) struct Control(Mutex<State>);

impl std::fmt::Debug for Control {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_tuple("Control").field(&self.rounding()).finish()
    }
}

/// No lock here guards an invariant that a panic elsewhere could break.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `body`, and then `undo`, also after a panic.
pub(super) fn undone_by<R>(undo: impl FnMut(), body: impl FnOnce() -> R) -> R {
    struct Undo<F: FnMut()>(F);
    impl<F: FnMut()> Drop for Undo<F> {
        fn drop(&mut self) {
            self.0();
        }
    }
    let _undo = Undo(undo);
    body()
}

impl Control {
    pub(super) fn new(loaded: bool) -> Self {
        Self(Mutex::new(State {
            rounding: if loaded {
                Rounding::Hard
            } else {
                Rounding::Ste
            },
            products: Products::F32,
            phases: Vec::new(),
            trainer: thread::current().id(),
            loaded,
            midway: false,
            focus: None,
            listener: None,
            failure: None,
        }))
    }

    /// The mode of the layer or tensor with this name, on this thread.
    pub(crate) fn mode(&self, name: &str) -> Mode {
        let state = lock(&self.0);
        let (phase, in_focus) = (
            state.phase(),
            state.focus.iter().all(|focus| matches(focus, name)),
        );
        Mode {
            phase,
            rounding: match phase {
                None if in_focus => Some(state.rounding),
                None => Some(Rounding::Ste),
                Some(Phase::Evaluating) => Some(Rounding::Hard),
                Some(Phase::Calibrating | Phase::Teaching) => None,
            },
            learns: phase.is_none() && in_focus && !state.loaded,
            loaded: state.loaded,
            midway: state.midway,
        }
    }

    /// Every layer takes its input through here. In a phase, that ends any graph behind it.
    pub(crate) fn enter(&self, layer: &str, x: &Tensor) -> Result<Tensor> {
        let (phase, listener, failure) = {
            let mut state = lock(&self.0);
            (state.phase(), state.listener.clone(), state.failure.take())
        };
        failure.map_or(Ok(()), |failure| Err(Error::Msg(failure)))?;
        let x = if phase.is_some() {
            x.detach()
        } else {
            x.clone()
        };
        match listener {
            Some(listener) => listener(layer, x),
            None => Ok(x),
        }
    }

    /// Leaves an error for the next layer that is called to return.
    pub(super) fn fail(&self, error: &Error) {
        lock(&self.0).failure = Some(error.to_string());
    }

    pub(super) fn rounding(&self) -> Rounding {
        lock(&self.0).rounding
    }

    pub(super) fn set_rounding(&self, rounding: Rounding) {
        let mut state = lock(&self.0);
        (state.rounding, state.trainer) = (rounding, thread::current().id());
    }

    pub(super) fn set_midway(&self, midway: bool) {
        lock(&self.0).midway = midway;
    }

    pub(super) fn set_products(&self, products: Products) {
        lock(&self.0).products = products;
    }

    /// Runs a layer's `op`, with bf16 products if the model trains with those now.
    pub(crate) fn multiplying<R>(&self, op: impl FnOnce() -> R) -> R {
        let state = lock(&self.0);
        let trains = state.phase().is_none() && state.rounding != Rounding::Hard;
        let narrow = trains && state.products == Products::Bf16;
        drop(state);
        if narrow {
            with_products(Products::Bf16, op)
        } else {
            op()
        }
    }

    /// Lets a loaded model learn.
    pub(super) fn wake(&self) {
        lock(&self.0).loaded = false;
    }

    pub(crate) fn in_focus(&self, name: &str) -> bool {
        lock(&self.0).focus.iter().all(|focus| matches(focus, name))
    }

    pub(crate) fn during<R>(&self, phase: Phase, body: impl FnOnce() -> R) -> R {
        let me = thread::current().id();
        lock(&self.0).phases.push((me, phase));
        let leave = || {
            let phases = &mut lock(&self.0).phases;
            if let Some(mine) = phases.iter().rposition(|(thread, _)| *thread == me) {
                phases.remove(mine);
            }
        };
        undone_by(leave, body)
    }

    /// Runs `body` while only the layers that match `pattern` learn, and the others round hard.
    pub(crate) fn focused<R>(&self, pattern: &str, body: impl FnOnce() -> R) -> R {
        let mut outer = lock(&self.0).focus.replace(pattern.to_owned());
        undone_by(|| lock(&self.0).focus = outer.take(), body)
    }

    pub(crate) fn listening<R>(&self, listener: Listener, body: impl FnOnce() -> R) -> R {
        let mut outer = lock(&self.0).listener.replace(listener);
        undone_by(|| lock(&self.0).listener = outer.take(), body)
    }
}
