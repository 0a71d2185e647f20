//! Layers that are closures.

use candle_core::{Module, ModuleT, Result, Tensor};
use candle_qat::nn::drop_in::is_building;

use crate::pooling::mended;

/// [`candle_nn::Func`]. In a quantized model it also mends the gradient of a max pool before it.
#[derive(Clone, Debug)]
pub struct Func<'a>(candle_nn::Func<'a>);

/// [`candle_nn::FuncT`], likewise.
#[derive(Clone, Debug)]
pub struct FuncT<'a>(candle_nn::FuncT<'a>);

impl<'a> Func<'a> {
    /// A layer that calls `f`.
    pub fn new<F: 'a + Fn(&Tensor) -> Result<Tensor> + Send + Sync>(f: F) -> Self {
        Self(match is_building() {
            true => candle_nn::func(move |x| f(&mended(x)?)),
            false => candle_nn::func(f),
        })
    }
}

impl<'a> FuncT<'a> {
    /// A layer that calls `f`, and tells it whether the model trains.
    pub fn new<F: 'a + Fn(&Tensor, bool) -> Result<Tensor> + Send + Sync>(f: F) -> Self {
        Self(match is_building() {
            true => candle_nn::func_t(move |x, train| f(&mended(x)?, train)),
            false => candle_nn::func_t(f),
        })
    }
}

impl Module for Func<'_> {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.0.forward(x)
    }
}

impl ModuleT for FuncT<'_> {
    fn forward_t(&self, x: &Tensor, train: bool) -> Result<Tensor> {
        self.0.forward_t(x, train)
    }
}

/// As [`Func::new`].
pub fn func<'a, F: 'a + Fn(&Tensor) -> Result<Tensor> + Send + Sync>(f: F) -> Func<'a> {
    Func::new(f)
}

/// As [`FuncT::new`].
pub fn func_t<'a, F: 'a + Fn(&Tensor, bool) -> Result<Tensor> + Send + Sync>(f: F) -> FuncT<'a> {
    FuncT::new(f)
}
