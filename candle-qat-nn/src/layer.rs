//! The choice between candle's layer and the quantized one, made as a layer is built.

use candle_core::{Module, Result, Tensor};
use candle_qat::nn::drop_in::Layer;

#[derive(Clone, Debug)]
pub(crate) enum Either<Plain> {
    Plain(Plain),
    Ours(Layer),
}

impl<Plain> Either<Plain> {
    pub(crate) fn new(ours: Option<Layer>, plain: Plain) -> Self {
        ours.map_or(Self::Plain(plain), Self::Ours)
    }

    pub(crate) fn weight(&self, plain: fn(&Plain) -> &Tensor) -> &Tensor {
        match self {
            Self::Plain(layer) => plain(layer),
            Self::Ours(layer) => layer.weight(),
        }
    }

    pub(crate) fn bias(&self, plain: fn(&Plain) -> Option<&Tensor>) -> Option<&Tensor> {
        match self {
            Self::Plain(layer) => plain(layer),
            Self::Ours(layer) => layer.bias(),
        }
    }
}

impl<Plain: Module> Module for Either<Plain> {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        match self {
            Self::Plain(layer) => layer.forward(x),
            Self::Ours(layer) => layer.forward(&crate::pooling::mended(x)?),
        }
    }
}
