//! A layer's weight, which is in float, rounded as it trains, or packed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use candle_core::{Device, Error, Result, Shape, Tensor};

use super::latent::{Latent, Rounded};
use super::master::{Master, kept};
use crate::error::Locate;
use crate::ops::hook::{on_backward, standing_for};
use crate::ops::integer::IntegerWeight;
use crate::quant::control::{Control, lock};
use crate::quant::grid::codes::Codes;
use crate::quant::hold::Hold;

pub(in crate::quant) const PACKED_CANNOT_TRAIN: &str = "a model from Qat::load_integer has no float weights to train or calibrate; open it with Qat::load";

/// The exported file that a model is built from.
pub(crate) trait Exported: std::fmt::Debug + Send + Sync {
    /// Whether it holds this tensor as codes.
    fn is_quantized(&self, name: &str) -> bool;
    fn codes(&self, name: &str) -> Result<Codes>;
    /// A tensor, dequantized if it has codes.
    fn tensor(&self, name: &str, device: &Device) -> Result<Tensor>;
}

#[derive(Clone, Debug)]
pub(crate) enum Body {
    Float(Arc<Master>),
    Latent(Arc<Latent>),
    Integer(Arc<IntegerWeight>, Arc<dyn Exported>),
}

/// What a layer computes one call with.
pub(crate) enum Operand {
    Float(Tensor),
    Rounded(Rounded),
    Integer(Arc<IntegerWeight>),
}

impl Operand {
    pub(crate) fn tensor(self) -> Result<Tensor> {
        match self {
            Self::Float(tensor) => Ok(tensor),
            Self::Rounded(rounded) => rounded.tensor(),
            Self::Integer(packed) => packed.dequantize(),
        }
    }
}

/// What all the layers with one weight share.
#[derive(Debug)]
pub(crate) struct Slot {
    pub(crate) name: String,
    pub(crate) shape: Shape,
    pub(in crate::quant) body: Mutex<Body>,
    pub(crate) control: Arc<Control>,
    buffers: Buffers,
    /// What a constructor gets when it asks the layer for its weight. By its identity, a layer that
    /// is made from it shares this weight. For a packed weight it has only the right shape.
    pub(in crate::quant) token: Tensor,
    /// Set on a packed weight once the user has asked for variables to train.
    pub(in crate::quant) refuses_gradients: AtomicBool,
}

/// The tensors that a forward pass gets by reference, one for each way of computing the weight, so
/// that threads in different phases do not overwrite each other's.
#[derive(Debug, Default)]
struct Buffers {
    learning: OnceLock<Tensor>,
    hard: OnceLock<Tensor>,
    unrounded: OnceLock<Tensor>,
    /// NaN, for a call that failed.
    invalid: OnceLock<Tensor>,
}

/// The weight of a layer of your own. Made by [`Qat::weight`](crate::Qat::weight).
#[derive(Clone, Debug)]
pub struct Weight(pub(crate) Arc<Slot>, Hold);

impl Weight {
    pub(in crate::quant) fn new(
        name: &str,
        body: Body,
        token: Tensor,
        control: &Arc<Control>,
    ) -> Self {
        Self(
            Arc::new(Slot {
                name: name.to_owned(),
                shape: token.shape().clone(),
                body: Mutex::new(body),
                control: control.clone(),
                buffers: Buffers::default(),
                token,
                refuses_gradients: AtomicBool::new(false),
            }),
            Hold::default(),
        )
    }

    /// The same weight for a layer with this `hold`.
    pub(in crate::quant) fn held_by(&self, hold: Hold) -> Self {
        Self(self.0.clone(), hold)
    }

    /// Ends this layer's hold on the weight.
    pub(in crate::quant) fn release(&mut self) {
        self.1 = Hold::default();
    }

    /// The weight as the model's rounding gives it now. Call this in every forward pass.
    pub fn tensor(&self) -> Result<Tensor> {
        self.output(self.operand()?.tensor().in_layer(self.name())?)
    }

    /// Passes on what a layer computed with this weight. An optimizer over no variables would
    /// train a packed model in vain, so its backward pass fails instead.
    pub(crate) fn output(&self, y: Tensor) -> Result<Tensor> {
        if !self.0.refuses_gradients.load(Relaxed) || self.0.control.mode("").phase.is_some() {
            return Ok(y);
        }
        on_backward(&y, || Err(Error::msg(PACKED_CANNOT_TRAIN)))
    }

    pub(crate) fn name(&self) -> &str {
        &self.0.name
    }

    pub(crate) fn dims(&self) -> &[usize] {
        self.0.shape.dims()
    }

    /// The unrounded variable of a model that is being prepared.
    pub(crate) fn master(&self) -> &Tensor {
        &self.0.token
    }

    pub(crate) fn device(&self) -> &Device {
        self.0.token.device()
    }

    pub(crate) fn body(&self) -> Body {
        lock(&self.0.body).clone()
    }

    pub(crate) fn latent(&self) -> Option<Arc<Latent>> {
        match self.body() {
            Body::Latent(latent) => Some(latent),
            _ => None,
        }
    }

    pub(crate) fn is_quantized(&self) -> bool {
        !matches!(self.body(), Body::Float(_))
    }

    pub(crate) fn operand(&self) -> Result<Operand> {
        Ok(match self.body() {
            Body::Float(master) => Operand::Float(master.tensor().clone()),
            Body::Latent(latent) => match latent.active().in_layer(self.name())? {
                Some(rounded) => Operand::Rounded(rounded),
                None => Operand::Float(latent.master.values()),
            },
            Body::Integer(packed, _) => Operand::Integer(packed),
        })
    }

    /// Its codes and scales, if it is quantized.
    pub(crate) fn codes(&self) -> Result<Option<Codes>> {
        match self.body() {
            Body::Float(_) => Ok(None),
            Body::Latent(latent) => latent.codes().map(Some),
            Body::Integer(_, file) => file.codes(self.name()).map(Some),
        }
        .in_layer(self.name())
    }

    /// The name of the bias beside this weight.
    pub(crate) fn bias_name(&self) -> String {
        format!("{}bias", self.name().trim_end_matches("weight"))
    }

    /// [`tensor`](Self::tensor) by reference, for a model that reads it in its forward pass. After
    /// an error it is NaN, and the next layer that this thread calls returns the error.
    pub(in crate::quant) fn lend(&self) -> &Tensor {
        let Slot { buffers, token, .. } = &*self.0;
        self.refresh().unwrap_or_else(|error| {
            self.0.control.fail(&error);
            let nan = || Tensor::new(f32::NAN, token.device())?.broadcast_as(token.shape());
            kept(&buffers.invalid, nan).unwrap_or(token)
        })
    }

    /// Whether it is packed, and the model has also asked for it as a tensor.
    pub(in crate::quant) fn has_float_copy(&self) -> bool {
        matches!(self.body(), Body::Integer(..)) && self.0.buffers.hard.get().is_some()
    }

    fn refresh(&self) -> Result<&Tensor> {
        let buffers = &self.0.buffers;
        let (now, buffer) = match self.body() {
            Body::Integer(packed, _) => return kept(&buffers.hard, || packed.dequantize()),
            Body::Float(master) => match master.tensor() {
                tensor if tensor.track_op() => {
                    return kept(&buffers.learning, || Ok(tensor.clone()));
                }
                tensor if tensor.id() == master.fixed.id() => {
                    return kept(&buffers.hard, || Ok(tensor.clone()));
                }
                original => (original.clone(), &buffers.unrounded),
            },
            Body::Latent(latent) if latent.master.mode().loaded => return Ok(&self.0.token),
            Body::Latent(latent) if latent.learns() => {
                kept(&buffers.learning, || graph_node(latent))?;
                (self.tensor()?.detach(), &buffers.learning)
            }
            Body::Latent(latent) => match latent.master.mode().rounding {
                Some(_) => (self.tensor()?, &buffers.hard),
                None => (self.tensor()?, &buffers.unrounded),
            },
        };
        let lent = kept(buffer, || now.force_contiguous())?;
        lent.slice_set(&now, 0, 0).map(|()| lent)
    }
}

/// A lasting node of the graph that has the gradient of the rounded weight.
fn graph_node(latent: Arc<Latent>) -> Result<Tensor> {
    let learned = latent.variables().into_iter();
    let learned = learned.filter_map(|(_, var, role)| role.trains().then_some(var));
    let vars = [latent.master.var.clone()].into_iter().chain(learned);
    standing_for(vars.collect(), move || {
        latent
            .active()?
            .ok_or_else(|| Error::msg("a gradient was taken during Qat::calibrate"))?
            .tensor()
    })
}
