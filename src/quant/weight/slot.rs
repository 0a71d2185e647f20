//! A layer's hold on its weight, which is in float, rounded as it trains, or packed.

use std::sync::{Arc, Mutex, OnceLock};

use candle_core::{Device, Error, Result, Shape, Tensor};

use super::latent::{Latent, Rounded};
use super::master::Master;
use crate::error::Locate;
use crate::ops::hook::standing_for;
use crate::ops::integer::IntegerWeight;
use crate::quant::control::{Control, lock};
use crate::quant::grid::codes::Codes;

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
    /// Tensors that are lent out by reference: one in the graph, and one outside it.
    lent: [OnceLock<Tensor>; 2],
    /// What a constructor is lent. A packed weight gives it only a shape.
    pub(in crate::quant) token: Tensor,
}

/// The weight of a layer of your own. Made by [`Qat::weight`](crate::Qat::weight).
#[derive(Clone, Debug)]
pub struct Weight(pub(crate) Arc<Slot>);

impl Weight {
    pub(in crate::quant) fn new(
        name: &str,
        body: Body,
        token: Tensor,
        control: &Arc<Control>,
    ) -> Self {
        Self(Arc::new(Slot {
            name: name.to_owned(),
            shape: token.shape().clone(),
            body: Mutex::new(body),
            control: control.clone(),
            lent: Default::default(),
            token,
        }))
    }

    /// The weight as the model's rounding gives it now. Call this in every forward pass.
    pub fn tensor(&self) -> Result<Tensor> {
        self.operand()?.tensor().in_layer(self.name())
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
                None => Operand::Float(latent.master.fixed.clone()),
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

    /// [`tensor`](Self::tensor) by reference, for a model that reads it in its forward pass. The
    /// next layer that is called returns any error.
    pub(in crate::quant) fn lend(&self) -> &Tensor {
        self.refresh().unwrap_or_else(|error| {
            self.0.control.fail(&error);
            &self.0.token
        })
    }

    fn refresh(&self) -> Result<&Tensor> {
        let [tracked, untracked] = &self.0.lent;
        let latent = match self.body() {
            Body::Float(master) if master.tensor().track_op() => {
                return kept(tracked, || Ok(master.var.as_tensor().clone()));
            }
            Body::Float(master) => return kept(untracked, || Ok(master.fixed.clone())),
            Body::Integer(packed, _) => return kept(untracked, || packed.dequantize()),
            Body::Latent(latent) if latent.master.mode().loaded => return Ok(&self.0.token),
            Body::Latent(latent) => latent,
        };
        let now = self.tensor()?.detach();
        let lent = match latent.learns() {
            false => kept(untracked, || now.force_contiguous())?,
            true => kept(tracked, || {
                let mut vars = vec![latent.master.var.clone()];
                vars.extend(
                    latent
                        .state()
                        .into_iter()
                        .filter(|(_, _, role)| role.trains())
                        .map(|(_, var, _)| var),
                );
                standing_for(vars, move || {
                    latent
                        .active()?
                        .ok_or_else(|| Error::msg("a gradient was taken during Qat::calibrate"))?
                        .tensor()
                })
            })?,
        };
        lent.slice_set(&now, 0, 0).map(|()| lent)
    }
}

fn kept(cell: &OnceLock<Tensor>, make: impl FnOnce() -> Result<Tensor>) -> Result<&Tensor> {
    match cell.get() {
        Some(tensor) => Ok(tensor),
        None => make().map(|tensor| cell.get_or_init(|| tensor)),
    }
}
