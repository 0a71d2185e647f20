//! A linear layer, in the form that a stage needs.

use std::sync::Arc;

use candle_core::{Module, Result, Tensor};

use super::tensors::Role;
use crate::nn::linear::Linear;
use crate::ops::attach::with_gradient;
use crate::ops::data::to_vec;
use crate::ops::integer::IntegerWeight;
use crate::ops::linear::{linear, product};
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::{Calibration, Granularity, Scheme};

/// The weights that share a scale at 8 bits.
const GROUP: usize = 32;
/// The bytes that each weight then takes.
pub(crate) const BYTES_AT_8_BITS: f64 = 1.0 + 4.0 / GROUP as f64;

/// In a backward pass, it is told of each matrix at work, by its role and its expert: the `[tokens, _]`
/// inputs, and the gradients of the outputs.
pub(crate) type Listener = Arc<dyn Fn(Role, usize, [&Tensor; 2]) -> Result<()> + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Projection {
    /// Its tensors are variables of a [`Qat`](crate::Qat).
    Trained(Linear),
    /// A weight and a bias that are constants.
    Fixed(Tensor, Option<Tensor>),
    /// The same, with a listener.
    Heard(Tensor, Option<Tensor>, Role, Listener),
    /// The same at 8 bits, with no gradient at all.
    Integer(Arc<IntegerWeight>, Option<Tensor>),
}

impl Projection {
    pub(crate) fn at_8_bits(weight: &Tensor, bias: Option<Tensor>) -> Result<Self> {
        let columns = weight.dim(1)?;
        let sharing = match columns.is_multiple_of(GROUP) {
            true => Granularity::Group(GROUP),
            false => Granularity::Channel,
        };
        let scheme = Scheme::int(8)
            .narrow()
            .granularity(sharing)
            .calibration(Calibration::MinMax);
        let codes = Codes::nearest(scheme, &to_vec(weight)?, columns, None)?;
        Ok(Self::Integer(
            codes.into_integer_weight(weight.device())?.into(),
            bias,
        ))
    }
}

impl Module for Projection {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        match self {
            Self::Trained(layer) => layer.forward(x),
            Self::Fixed(weight, bias) => linear(x, weight, bias.as_ref()),
            Self::Heard(weight, bias, role, listener) => {
                let y = linear(&x.detach(), weight, bias.as_ref())?;
                let (weight, role, listener) = (weight.clone(), *role, listener.clone());
                with_gradient(y, [x], move |[x], _, grad| {
                    let grad = grad.detach().reshape(((), weight.dim(0)?))?;
                    listener(role, 0, [&x.reshape(((), weight.dim(1)?))?, &grad])?;
                    Ok([product(&grad, &weight)?.reshape(x.shape())?])
                })
            }
            Self::Integer(weight, bias) => weight.linear(x, bias.as_ref()),
        }
    }
}
