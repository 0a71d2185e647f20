//! Random tensors of the sizes that a trained model has. Many constructors ask for zeros.

use candle_core::{DType, Device, Shape, Tensor};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};
use candle_qat::seeded_var_builder;

pub fn weights() -> VarBuilder<'static> {
    VarBuilder::from_backend(Box::new(Plausible), DType::F32, Device::Cpu)
}

struct Plausible;

impl SimpleBackend for Plausible {
    fn get(
        &self,
        shape: Shape,
        name: &str,
        _: Init,
        _: DType,
        device: &Device,
    ) -> candle_core::Result<Tensor> {
        let inputs: usize = shape.dims().iter().skip(1).product();
        let init = match name.rsplit('.').next() {
            Some("bias" | "in_proj_bias" | "running_mean") => Init::Randn {
                mean: 0.0,
                stdev: 0.1,
            },
            _ if inputs > 1 && !name.ends_with("alpha") => Init::Randn {
                mean: 0.0,
                stdev: (inputs as f64).sqrt().recip(),
            },
            _ => Init::Uniform { lo: 0.7, up: 1.3 },
        };
        seeded_var_builder(0, device).get_with_hints(shape, name, init)
    }

    fn get_unchecked(&self, name: &str, _: DType, _: &Device) -> candle_core::Result<Tensor> {
        candle_core::bail!("`{name}` has no shape")
    }

    fn contains_tensor(&self, _: &str) -> bool {
        false
    }
}
