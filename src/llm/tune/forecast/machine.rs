//! How fast this machine does the kinds of work that a run is made of.

use std::time::Instant;

use candle_core::{Device, Module, Result, Tensor};
use serde::{Deserialize, Serialize};

use crate::compress::sensitivity::Trial;
use crate::ggml::types::TensorType;
use crate::kernel::layer::matmul::product::Products;
use crate::llm::model::projection::Projection;
use crate::llm::tune::types::layout::Layout;
use crate::ops::data::to_vec;
use crate::ops::products::with_products;

/// Each kind is repeated for this many seconds, and at least so often.
const TIMED_SECONDS: f64 = 0.12;
const FEWEST_CALLS: usize = 4;
/// The rows and columns of the matrix that it is timed on, and the tokens.
const SIDE: usize = 1024;
const TOKENS: usize = 256;

/// Seconds for each unit of work.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Machine {
    /// A multiplication in a matrix product: in the run's precision, in `f32`, and at 8 bits.
    pub(super) product: f64,
    pub(super) full_product: f64,
    pub(super) integer_product: f64,
    /// A value in a pass over memory.
    pub(super) pass: f64,
    /// A value whose scale is searched for, and one that is looked up in a codebook.
    pub(super) search: f64,
    pub(super) look_up: f64,
}

/// The median seconds of some `work`, which neither a cold start nor a moment's stall changes.
fn timed<T>(device: &Device, mut work: impl FnMut() -> Result<T>) -> Result<f64> {
    let mut calls = Vec::new();
    while calls.len() < FEWEST_CALLS || calls.iter().sum::<f64>() < TIMED_SECONDS {
        let began = Instant::now();
        work()?;
        device.synchronize()?;
        calls.push(began.elapsed().as_secs_f64());
    }
    calls.sort_by(f64::total_cmp);
    Ok(calls[(calls.len() - 1) / 2])
}

impl Machine {
    /// Two cores of a recent server. It serves to weigh the stages against each other.
    pub(crate) const TYPICAL: Self = Self {
        product: 5e-12,
        full_product: 9e-12,
        integer_product: 4e-12,
        pass: 4e-10,
        search: 1e-8,
        look_up: 1.5e-8,
    };

    pub(crate) fn time(products: Products, device: &Device) -> Result<Self> {
        let wave = |rows: usize| {
            Tensor::arange(0f32, (rows * SIDE) as f32, device)?
                .sqr()?
                .sin()?
                .reshape((rows, SIDE))
        };
        let (weight, x) = (wave(SIDE)?, wave(TOKENS)?);
        let multiply = |layer: &Projection, x: &Tensor, products| {
            Ok::<_, candle_core::Error>(
                timed(device, || with_products(products, || layer.forward(x)))?
                    / (x.elem_count() * SIDE) as f64,
            )
        };
        let (fixed, rows, large) = (
            Projection::Fixed(weight.clone(), None),
            to_vec(&x)?,
            weight.repeat((8, 1))?,
        );
        let round = |dtype| {
            Ok::<_, candle_core::Error>(
                timed(device, || Layout::Gguf(dtype).rounded(&rows, &[1.0; SIDE]))?
                    / rows.len() as f64,
            )
        };
        Ok(Self {
            product: multiply(&fixed, &x, products)?,
            full_product: multiply(&fixed, &x, Products::F32)?,
            integer_product: multiply(
                &Projection::at_8_bits(&weight, None)?,
                &x.narrow(0, 0, 32)?,
                products,
            )?,
            pass: timed(device, || &large * 2.0)? / large.elem_count() as f64,
            search: round(TensorType::Q4_K)?,
            look_up: round(TensorType::IQ2_XS)?,
        })
    }
}
