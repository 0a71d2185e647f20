//! The `f32` variable behind each tensor that a model reads, and a layer's hold on one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use candle_core::{Result, Tensor, Var};

use super::sources::Sources;
use crate::quant::control::{Control, Mode, Phase, lock};
use crate::quant::hold::Hold;

/// Whether something trains, and whether it has entered a graph.
#[derive(Debug, Default)]
pub(crate) struct Usage {
    frozen: AtomicBool,
    ever: AtomicBool,
    lately: AtomicBool,
}

impl Usage {
    pub(crate) fn freeze(&self) {
        self.frozen.store(true, Relaxed);
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.frozen.load(Relaxed)
    }

    /// Notes that it has entered a graph.
    pub(in crate::quant) fn mark(&self) {
        self.ever.store(true, Relaxed);
        self.lately.store(true, Relaxed);
    }

    /// Whether it enters the graph of a call in `mode`, which is then noted.
    pub(in crate::quant) fn enters(&self, mode: Mode) -> bool {
        let enters = mode.learns && !self.is_frozen();
        if enters {
            self.mark();
        }
        enters
    }

    pub(crate) fn ever(&self) -> bool {
        self.ever.load(Relaxed)
    }

    /// Whether it has entered a graph since [`forget`](Self::forget).
    pub(crate) fn lately(&self) -> bool {
        self.lately.load(Relaxed)
    }

    pub(crate) fn forget(&self) {
        self.lately.store(false, Relaxed);
    }
}

#[derive(Debug)]
pub(crate) struct Master {
    pub(crate) name: String,
    pub(crate) var: Var,
    /// The same values, outside any graph.
    pub(in crate::quant) fixed: Tensor,
    pub(crate) usage: Arc<Usage>,
    /// Set once one of this crate's layers holds it. Otherwise the model uses it directly.
    pub(in crate::quant) held: AtomicBool,
    /// Set if the constructor has used the variable itself, and may have kept it or a constant
    /// that it computed from it.
    pub(in crate::quant) read_directly: AtomicBool,
    /// Set once the user can write to it or to its sources, through a `VarMap` or `Qat::vars`.
    shared: AtomicBool,
    sources: Mutex<Option<Sources>>,
    /// What a teaching pass reads in place of a tuned variable: a buffer, and its view outside any graph.
    original: OnceLock<(Var, Tensor)>,
    /// Its first values at [`places`](super::origin::places), unless it was loaded from a packed file.
    #[cfg(feature = "onnx")]
    pub(crate) origin: Option<Vec<f32>>,
    /// Why it is not treated as the configuration asks.
    pub(crate) note: OnceLock<&'static str>,
    pub(in crate::quant) control: Arc<Control>,
}

impl Master {
    pub(in crate::quant) fn new(
        name: &str,
        values: &Tensor,
        control: &Arc<Control>,
    ) -> Result<Self> {
        let var = Var::from_tensor(values)?;
        Ok(Self {
            name: name.to_owned(),
            #[cfg(feature = "onnx")]
            origin: (var.dtype().is_float() && !control.is_loaded())
                .then(|| super::origin::sample(&var.detach()))
                .transpose()?,
            fixed: var.detach(),
            var,
            usage: Arc::default(),
            held: AtomicBool::new(false),
            read_directly: AtomicBool::new(false),
            shared: AtomicBool::new(values.is_variable()),
            sources: Mutex::new(None),
            original: OnceLock::new(),
            note: OnceLock::new(),
            control: control.clone(),
        })
    }

    /// A variable for `values` that a constructor computed from `sources`.
    pub(in crate::quant) fn computed(
        name: &str,
        values: &Tensor,
        sources: &[Arc<Self>],
        control: &Arc<Control>,
    ) -> Result<Self> {
        let master = Self::new(name, &values.detach(), control)?;
        let mut writable = Vec::new();
        for source in sources.iter().filter(|source| source.is_shared()) {
            match &*lock(&source.sources) {
                Some(earlier) => writable.extend(earlier.variables().cloned()),
                None => writable.push(source.fixed.clone()),
            }
        }
        master.shared.store(!writable.is_empty(), Relaxed);
        *lock(&master.sources) = Sources::new(&writable, &master.fixed)?;
        Ok(master)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.shared.load(Relaxed)
    }

    pub(in crate::quant) fn share(&self) {
        self.shared.store(true, Relaxed);
    }

    /// Refuses a tensor that was computed from values that have been replaced since.
    pub(in crate::quant) fn check_sources(&self, has_trained: bool) -> Result<()> {
        let sources = lock(&self.sources);
        sources.iter().try_for_each(|s| s.check(has_trained))
    }

    /// Whether it was computed from the user's variables, and still has the values that they gave.
    pub(in crate::quant) fn is_as_computed(&self) -> Result<bool> {
        let sources = lock(&self.sources);
        sources.as_ref().map_or(Ok(false), |s| s.gave(&self.fixed))
    }

    /// For when a checkpoint has set its values: only later changes to its sources count.
    pub(crate) fn renew_sources(&self) -> Result<()> {
        lock(&self.sources).iter_mut().try_for_each(Sources::renew)
    }

    pub(in crate::quant) fn mode(&self) -> Mode {
        self.control.mode(&self.name)
    }

    /// The variable if it is learning, and otherwise its values.
    pub(in crate::quant) fn tensor(&self) -> &Tensor {
        let mode = self.mode();
        match self.usage.enters(mode) {
            true => self.var.as_tensor(),
            false if mode.phase == Some(Phase::Teaching) => self.taught().unwrap_or_else(|error| {
                self.control.fail(&error);
                &self.fixed
            }),
            false => &self.fixed,
        }
    }

    /// Its values in a teaching pass, by reference.
    fn taught(&self) -> Result<&Tensor> {
        let Some(values) = self.control.original(&self.name) else {
            return Ok(&self.fixed);
        };
        let (buffer, view) = kept(&self.original, || {
            Var::from_tensor(&values).map(|var| (var.clone(), var.detach()))
        })?;
        buffer.set(&values).map(|()| view)
    }

    /// Its values outside any graph: in a teaching pass, those from before it was tuned.
    pub(super) fn values(&self) -> Tensor {
        let original = self.control.original(&self.name);
        original.unwrap_or_else(|| self.fixed.clone())
    }

    /// Whether it is saved but not trained.
    pub(crate) fn is_buffer(&self) -> bool {
        self.name.ends_with("running_mean")
            || self.name.ends_with("running_var")
            || !self.var.dtype().is_float()
    }

    pub(crate) fn is_held(&self) -> bool {
        self.held.load(Relaxed)
    }

    /// Whether the model may use the variable without asking this crate's layers.
    pub(crate) fn is_read_directly(&self) -> bool {
        self.read_directly.load(Relaxed)
    }
}

/// The value in `cell`, which is made at the first call.
pub(super) fn kept<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

/// The layer that a tensor belongs to.
pub(crate) fn layer_of(tensor: &str) -> &str {
    match tensor.rsplit_once('.').unwrap_or(("", tensor)) {
        (layer, "weight" | "gamma" | "running_mean") => layer,
        _ => tensor,
    }
}

/// A float tensor of a layer. It enters the graph only while it is meant to learn.
#[derive(Clone, Debug)]
pub(crate) enum Parameter {
    Managed {
        master: Arc<Master>,
        _hold: Hold,
    },
    /// One that no [`Qat`](crate::Qat) knows.
    Given(Tensor),
}

impl Parameter {
    pub(crate) fn tensor(&self) -> &Tensor {
        match self {
            Self::Managed { master, .. } => master.tensor(),
            Self::Given(tensor) => tensor,
        }
    }

    /// The variable itself, whatever the mode.
    pub(crate) fn variable(&self) -> &Tensor {
        match self {
            Self::Managed { master, .. } => &master.var,
            Self::Given(tensor) => tensor,
        }
    }

    /// Whether a call may write to it, as one does to running statistics.
    pub(crate) fn may_change(&self) -> bool {
        let Self::Managed { master, .. } = self else {
            return true;
        };
        matches!(master.mode().phase, None | Some(Phase::Calibrating))
            && master.control.in_focus(&master.name)
            && !master.usage.is_frozen()
    }

    /// The input of the layer that this belongs to.
    pub(crate) fn enter(&self, x: &Tensor) -> Result<Tensor> {
        match self {
            Self::Managed { master, .. } => master.control.enter(layer_of(&master.name), x),
            Self::Given(_) => Ok(x.clone()),
        }
    }
}
