//! The switches that all layers of one model read, and which of them hold for which thread.
//!
//! The rounding is the model's. A phase, a focus and a listener belong to a [`Scope`], which a
//! thread opens for the length of a call and no other thread can change. A thread that has opened
//! none is a worker, and follows the scope that it works for.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use candle_core::{Error, Result, Tensor};

use super::pattern::matches;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::products::with_products;
use crate::ops::rounding::Rounding;

/// The most threads that a model remembers anything about.
const REMEMBERED_THREADS: usize = 256;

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

/// Tells the only layers and tensors that learn by their names.
type Focus = Arc<dyn Fn(&str) -> bool + Send + Sync>;

/// The values that tensors had before they were tuned, by name.
pub(crate) type Originals = HashMap<String, Tensor>;

/// The switches of one thread, for the length of one call.
#[derive(Clone, Default)]
struct Scope {
    phase: Option<Phase>,
    focus: Option<Focus>,
    listener: Option<Listener>,
    /// What a teaching pass reads in place of the variables.
    originals: Option<Arc<Originals>>,
    /// Whether a backward pass is a `Trainer`'s, which tells the weights of its steps itself.
    is_trainers: bool,
    /// Whether the graph behind a layer's input lasts, although there is a phase.
    keeps_graph: bool,
}

impl Scope {
    fn has_in_focus(&self, name: &str) -> bool {
        self.focus.iter().all(|focus| focus(name))
    }
}

struct State {
    rounding: Rounding,
    products: Products,
    /// The open scopes, oldest first.
    scopes: Vec<(ThreadId, Scope)>,
    /// The thread that last prepared or calibrated the model, or set its rounding.
    trainer: ThreadId,
    /// The threads whose forward passes a gradient came back through, oldest first.
    training_workers: VecDeque<ThreadId>,
    /// The first two threads that ran a backward pass since the rounding was set.
    backward_threads: Vec<ThreadId>,
    loaded: bool,
    midway: bool,
    /// Whether nothing rounds any more.
    is_float: bool,
    /// For a thread, the error of a call that could not return it.
    failures: VecDeque<(ThreadId, String)>,
}

impl State {
    fn scope_of(&self, thread: ThreadId) -> Option<&Scope> {
        let entry = self.scopes.iter().rfind(|(owner, _)| *owner == thread);
        entry.map(|(_, scope)| scope)
    }

    /// The scope that holds for this thread.
    ///
    /// A thread cannot tell which other started it. So one without a scope of its own works for
    /// the trainer if it has done so before, and otherwise for an evaluation, if there is one.
    fn scope(&self) -> Option<&Scope> {
        let (_, latest) = self.scopes.last()?;
        let me = thread::current().id();
        if let Some(own) = self.scope_of(me) {
            return Some(own);
        }
        // A loop that never anneals is known only by its backward passes.
        if me == self.trainer || !self.midway && self.backward_threads == [me] {
            return None;
        }
        if self.rounding != Rounding::Hard && self.training_workers.contains(&me) {
            return self.scope_of(self.trainer);
        }
        let mut scopes = self.scopes.iter().map(|(_, scope)| scope);
        let evaluation = scopes.rfind(|scope| scope.phase == Some(Phase::Evaluating));
        evaluation.or(Some(latest))
    }

    fn phase(&self) -> Option<Phase> {
        self.scope()?.phase
    }

    fn take_failure(&mut self) -> Option<String> {
        let is_mine = |(owner, _): &(ThreadId, _)| *owner == thread::current().id();
        let mine = self.failures.iter().position(is_mine)?;
        self.failures.remove(mine).map(|(_, failure)| failure)
    }
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() == REMEMBERED_THREADS {
        list.pop_front();
    }
    list.push_back(item);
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
            scopes: Vec::new(),
            trainer: thread::current().id(),
            training_workers: VecDeque::new(),
            backward_threads: Vec::new(),
            loaded,
            midway: false,
            is_float: false,
            failures: VecDeque::new(),
        }))
    }

    /// The mode of the layer or tensor with this name, on this thread.
    pub(crate) fn mode(&self, name: &str) -> Mode {
        let state = lock(&self.0);
        let (phase, in_focus) = state
            .scope()
            .map_or((None, true), |s| (s.phase, s.has_in_focus(name)));
        Mode {
            phase,
            rounding: match phase {
                _ if state.is_float => None,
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
        let (detaches, listener) = {
            let mut state = lock(&self.0);
            if let Some(failure) = state.take_failure() {
                return Err(Error::Msg(failure));
            }
            let scope = state.scope();
            scope.map_or((false, None), |s| {
                (s.phase.is_some() && !s.keeps_graph, s.listener.clone())
            })
        };
        let x = if detaches { x.detach() } else { x.clone() };
        match listener {
            Some(listener) => listener(layer, x),
            None => Ok(x),
        }
    }

    /// Leaves an error for the next layer that this thread calls to return.
    pub(super) fn fail(&self, error: &Error) {
        let mut state = lock(&self.0);
        state.take_failure();
        remember(
            &mut state.failures,
            (thread::current().id(), error.to_string()),
        );
    }

    /// Notes a gradient of a forward pass that ran on `forward`. Tells whether a `Trainer` takes it.
    pub(super) fn note_gradient(&self, forward: ThreadId) -> bool {
        let (mut state, me) = (lock(&self.0), thread::current().id());
        if !state.training_workers.contains(&forward) {
            remember(&mut state.training_workers, forward);
        }
        if state.backward_threads.len() < 2 && !state.backward_threads.contains(&me) {
            state.backward_threads.push(me);
        }
        state.scope_of(me).is_some_and(|scope| scope.is_trainers)
    }

    pub(super) fn rounding(&self) -> Rounding {
        lock(&self.0).rounding
    }

    pub(super) fn set_rounding(&self, rounding: Rounding) {
        let mut state = lock(&self.0);
        (state.rounding, state.trainer) = (rounding, thread::current().id());
        state.backward_threads.clear();
    }

    pub(super) fn make_float(&self) {
        lock(&self.0).is_float = true;
    }

    pub(super) fn set_midway(&self, midway: bool) {
        lock(&self.0).midway = midway;
    }

    pub(super) fn set_products(&self, products: Products) {
        lock(&self.0).products = products;
    }

    /// Runs a layer's `op`, with 16-bit products if the model trains with those now.
    pub(crate) fn multiplying<R>(&self, op: impl FnOnce() -> R) -> R {
        let state = lock(&self.0);
        let trains = state.phase().is_none() && state.rounding != Rounding::Hard;
        let products = state.products;
        drop(state);
        if trains && products != Products::F32 {
            with_products(products, op)
        } else {
            op()
        }
    }

    pub(super) fn is_loaded(&self) -> bool {
        lock(&self.0).loaded
    }

    /// Lets a loaded model learn.
    pub(super) fn wake(&self) {
        lock(&self.0).loaded = false;
    }

    /// Whether a call of the layer `name` on this thread is within the focus.
    pub(super) fn in_focus(&self, name: &str) -> bool {
        let state = lock(&self.0);
        state.scope().is_none_or(|scope| scope.has_in_focus(name))
    }

    /// Whether `name` is within the focus that this very thread has set, if any.
    pub(super) fn in_own_focus(&self, name: &str) -> bool {
        let state = lock(&self.0);
        let own = state.scope_of(thread::current().id());
        own.is_none_or(|scope| scope.has_in_focus(name))
    }

    /// What a teaching pass on this thread reads in place of the tensor `name`.
    pub(super) fn original(&self, name: &str) -> Option<Tensor> {
        let state = lock(&self.0);
        state.scope()?.originals.as_ref()?.get(name).cloned()
    }

    /// Runs `body` in this thread's scope, with a `change`.
    fn scoped<R>(&self, change: impl FnOnce(&mut Scope), body: impl FnOnce() -> R) -> R {
        let me = thread::current().id();
        {
            let mut state = lock(&self.0);
            let mut scope = state.scope_of(me).cloned().unwrap_or_default();
            change(&mut scope);
            state.scopes.push((me, scope));
        }
        let leave = || {
            let scopes = &mut lock(&self.0).scopes;
            if let Some(mine) = scopes.iter().rposition(|(owner, _)| *owner == me) {
                scopes.remove(mine);
            }
        };
        undone_by(leave, body)
    }

    /// Runs `body` in a phase, with no focus and no listener.
    fn during<R>(
        &self,
        phase: Phase,
        originals: Option<Arc<Originals>>,
        body: impl FnOnce() -> R,
    ) -> R {
        let fresh = Scope {
            phase: Some(phase),
            originals,
            ..Scope::default()
        };
        self.scoped(|scope| *scope = fresh, body)
    }

    pub(super) fn evaluating<R>(&self, body: impl FnOnce() -> R) -> R {
        self.during(Phase::Evaluating, None, body)
    }

    /// Calibration is the remedy for pending errors, so it drops them.
    pub(super) fn calibrating<R>(&self, body: impl FnOnce() -> R) -> R {
        {
            let mut state = lock(&self.0);
            state.trainer = thread::current().id();
            state.backward_threads.clear();
            state.failures.clear();
        }
        self.during(Phase::Calibrating, None, body)
    }

    /// Runs `body` on the float model, in which layers read `originals` in place of their variables.
    pub(crate) fn teaching<R>(&self, originals: Originals, body: impl FnOnce() -> R) -> R {
        self.during(Phase::Teaching, Some(Arc::new(originals)), body)
    }

    /// Runs `body` while only the layers that match `pattern` learn, and the others round hard.
    pub(crate) fn focused<R>(&self, pattern: &str, body: impl FnOnce() -> R) -> R {
        let pattern = pattern.to_owned();
        self.focused_by(move |name| matches(&pattern, name), body)
    }

    /// The same for the layers and tensors of whose names `learns` holds.
    pub(crate) fn focused_by<R>(
        &self,
        learns: impl Fn(&str) -> bool + Send + Sync + 'static,
        body: impl FnOnce() -> R,
    ) -> R {
        self.scoped(|scope| scope.focus = Some(Arc::new(learns)), body)
    }

    pub(crate) fn listening<R>(&self, listener: Listener, body: impl FnOnce() -> R) -> R {
        self.scoped(|scope| scope.listener = Some(listener), body)
    }

    /// Runs `body` on the float model, with a graph from what `listener` puts into it.
    pub(crate) fn tracing<R>(&self, listener: Listener, body: impl FnOnce() -> R) -> R {
        let traced =
            |scope: &mut Scope| (scope.listener, scope.keeps_graph) = (Some(listener), true);
        self.teaching(Originals::new(), || self.scoped(traced, body))
    }

    /// Runs a `Trainer`'s backward pass.
    pub(crate) fn for_trainer<R>(&self, backward: impl FnOnce() -> R) -> R {
        self.scoped(|scope| scope.is_trainers = true, backward)
    }
}
