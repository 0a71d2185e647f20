//! What candle-qat-nn makes its layers from. It serves that crate's matching version alone, and is
//! no part of the stable API.
//!
//! Each constructor gives `None` unless this thread is inside `Qat::prepare` or a load, and the
//! tensors are that model's.

use candle_core::{Module, Result, Tensor};
use candle_nn::{BatchNorm, Conv1dConfig, Conv2dConfig, ConvTranspose1dConfig};

use super::affine::Affine;
use super::conv::{Conv1d, Conv2d, planar};
use super::embedding::Embedding;
use super::linear::Linear;
pub use super::running_norm::RunningNorm;
use crate::kernel::layer::gate::Activation;
pub use crate::ops::attach::{with_gradient, with_norm_gradient, with_softmax_gradient};
pub use crate::ops::normalize::{norm_values, softmax_values};
use crate::ops::transformer::activate;
use crate::ops::transposed_conv::transposed_conv;
use crate::quant::qat::adopt::{parameter, unnumbered_parameter, while_building};
use crate::quant::weight::master::Parameter;
use crate::quant::weight::slot::Weight;

/// What a linear layer or a convolution computes.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    /// `x wᵀ + b`.
    Linear,
    /// A convolution along one axis.
    Conv1d(Conv1dConfig),
    /// A convolution along two.
    Conv2d(Conv2dConfig),
    /// A transposed convolution along this many axes.
    Transposed(usize, ConvTranspose1dConfig),
}

#[derive(Clone, Debug)]
enum Body {
    Linear(Linear),
    Conv1d(Conv1d),
    Conv2d(Conv2d),
    Transposed(Affine, ConvTranspose1dConfig),
    Embedding(Embedding),
}

/// A quantized layer with the tensors of a candle one.
#[derive(Clone, Debug)]
pub struct Layer(Body);

impl Layer {
    /// A linear layer or a convolution. Without a `name`, it is named after its weight.
    pub fn new(
        kind: Kind,
        weight: &Tensor,
        bias: Option<&Tensor>,
        name: Option<&str>,
    ) -> Option<Self> {
        let affine = |rank| Affine::adopt(weight, rank, bias, name);
        Some(Self(match kind {
            Kind::Linear => Body::Linear(Linear(affine(2)?)),
            Kind::Conv1d(config) => Body::Conv1d(Conv1d(affine(3)?, planar(config))),
            Kind::Conv2d(config) => Body::Conv2d(Conv2d(affine(4)?, config)),
            Kind::Transposed(axes, config) => Body::Transposed(affine(2 + axes)?, config),
        }))
    }

    /// An embedding.
    pub fn embedding(table: &Tensor, name: Option<&str>) -> Option<Self> {
        let (weight, _) = while_building(|qat| qat.adopt(table, name))?;
        Some(Self(Body::Embedding(Embedding(weight))))
    }

    fn parts(&self) -> (&Weight, Option<&Parameter>) {
        match &self.0 {
            Body::Linear(Linear(affine))
            | Body::Conv1d(Conv1d(affine, _))
            | Body::Conv2d(Conv2d(affine, _))
            | Body::Transposed(affine, _) => (&affine.weight, affine.bias.as_ref()),
            Body::Embedding(Embedding(weight)) => (weight, None),
        }
    }

    /// The weight as the model's rounding gives it now, with its gradient.
    pub fn weight(&self) -> &Tensor {
        self.parts().0.by_reference()
    }

    /// The bias.
    pub fn bias(&self) -> Option<&Tensor> {
        self.parts().1.map(Parameter::tensor)
    }
}

impl Module for Layer {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        match &self.0 {
            Body::Linear(layer) => layer.forward(x),
            Body::Conv1d(layer) => layer.forward(x),
            Body::Conv2d(layer) => layer.forward(x),
            Body::Embedding(layer) => layer.forward(x),
            Body::Transposed(layer, config) => layer.forward(x, |x, weight, bias| {
                transposed_conv(x, &weight.tensor()?.to_dtype(x.dtype())?, bias, *config)
            }),
        }
    }
}

/// As [`Tensor::gelu`], in one vector pass each way.
pub fn gelu(x: &Tensor) -> Result<Tensor> {
    activate(Activation::Gelu, x)
}

/// As [`Tensor::gelu_erf`], in one vector pass each way.
pub fn gelu_erf(x: &Tensor) -> Result<Tensor> {
    activate(Activation::GeluErf, x)
}

/// As [`Tensor::silu`], in one vector pass each way.
pub fn silu(x: &Tensor) -> Result<Tensor> {
    activate(Activation::Silu, x)
}

/// Whether this thread is inside `Qat::prepare` or a load.
pub fn is_building() -> bool {
    while_building(|_| Ok(Some(()))).is_some()
}

/// A float tensor of a layer. It enters the graph only while it is meant to learn.
#[derive(Clone, Debug)]
pub struct Float(Parameter);

impl Float {
    /// Takes over a tensor. One of another origin stays as it is.
    pub fn new(tensor: &Tensor) -> Self {
        Self(unnumbered_parameter(tensor))
    }

    /// For the norms alone, whose tensors packed files number. With it, any other layer would shift
    /// the numbers in the files of models that have that layer.
    pub fn of_norm(tensor: &Tensor) -> Self {
        Self(parameter(tensor))
    }

    /// The tensor for this call.
    pub fn tensor(&self) -> &Tensor {
        self.0.tensor()
    }

    /// The input of the layer that it belongs to.
    pub fn enter(&self, x: &Tensor) -> Result<Tensor> {
        self.0.enter(x)
    }
}

/// A BatchNorm.
pub fn batch_norm(norm: &BatchNorm, remove_mean: bool) -> Option<RunningNorm> {
    is_building().then(|| RunningNorm::new(norm, remove_mean, parameter))
}
