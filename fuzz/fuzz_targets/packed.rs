//! A packed model is refused, or runs. The constructor is that of the fixtures.
#![no_main]

use candle_core::{DType, Device, Module, Result, Tensor};
use candle_qat::Qat;
use candle_qat::nn::Linear;

const CPU: &Device = &Device::Cpu;

fn run(([first, second], _): ([Linear; 2], Qat)) -> Result<Tensor> {
    second.forward(&first.forward(&Tensor::ones((2, 16), DType::F32, CPU)?)?)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let build = |qat: &Qat, vb: candle_nn::VarBuilder| {
        Ok([
            qat.linear(16, 32, vb.pp("first"))?,
            qat.linear(32, 4, vb.pp("second"))?,
        ])
    };
    let _ = Qat::load_bytes(bytes, CPU, build).and_then(run);
    let _ = Qat::load_integer_bytes(bytes, CPU, build).and_then(run);
});
