//! The `f32` variable behind each tensor that a model reads, and a layer's hold on one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use candle_core::{Result, Tensor, Var};

use crate::quant::control::{Control, Mode, Phase};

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
            fixed: var.detach(),
            var,
            usage: Arc::default(),
            held: AtomicBool::new(false),
            note: OnceLock::new(),
            control: control.clone(),
        })
    }

    pub(in crate::quant) fn mode(&self) -> Mode {
        self.control.mode(&self.name)
    }

    /// The variable if it is learning, and otherwise its values.
    pub(in crate::quant) fn tensor(&self) -> &Tensor {
        match self.usage.enters(self.mode()) {
            true => self.var.as_tensor(),
            false => &self.fixed,
        }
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
    Managed(Arc<Master>),
    /// One that no [`Qat`](crate::Qat) knows.
    Given(Tensor),
}

impl Parameter {
    pub(crate) fn tensor(&self) -> &Tensor {
        match self {
            Self::Managed(master) => master.tensor(),
            Self::Given(tensor) => tensor,
        }
    }

    /// The variable itself, whatever the mode.
    pub(crate) fn variable(&self) -> &Tensor {
        match self {
            Self::Managed(master) => &master.var,
            Self::Given(tensor) => tensor,
        }
    }

    /// Whether a call may write to it, as one does to running statistics.
    pub(crate) fn may_change(&self) -> bool {
        let Self::Managed(master) = self else {
            return true;
        };
        matches!(master.mode().phase, None | Some(Phase::Calibrating))
            && master.control.in_focus(&master.name)
            && !master.usage.is_frozen()
    }

    /// The input of the layer that this belongs to.
    pub(crate) fn enter(&self, x: &Tensor) -> Result<Tensor> {
        match self {
            Self::Managed(master) => master.control.enter(layer_of(&master.name), x),
            Self::Given(_) => Ok(x.clone()),
        }
    }
}
