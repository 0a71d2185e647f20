//! The instruction sets that are found, and whole models from memory.
//!
//! A test here fails by a panic: in WebAssembly, an error that it returned would not be shown.

use candle_core::{Device, Module, Result, Tensor};
use candle_nn::VarBuilder;
use candle_qat::Qat;
use candle_qat::nn::Linear;

use crate::kernel::simd::isa::Isa;

const CPU: &Device = &Device::Cpu;

/// A packed file that was written on x86, and its inputs and outputs there.
macro_rules! fixture {
    ($version:literal) => {
        [fixture!($version, "packed"), fixture!($version, "outputs")]
    };
    ($version:literal, $name:literal) => {
        include_bytes!(concat!(
            "../../../tests/fixtures/",
            $version,
            "/",
            $name,
            ".safetensors"
        ))
    };
}

/// The first has static activations and zero points, and the second a table of levels.
const FIXTURES: [[&[u8]; 2]; 2] = [fixture!("v1"), fixture!("v2")];

fn net(qat: &Qat, vb: VarBuilder) -> Result<[Linear; 2]> {
    Ok([
        qat.linear(16, 32, vb.pp("first"))?,
        qat.linear(32, 4, vb.pp("second"))?,
    ])
}

/// The norm of the difference over the norm of what is expected.
fn error(found: &Tensor, expected: &Tensor) -> Result<f32> {
    let energy = |x: &Tensor| x.sqr()?.sum_all()?.to_scalar::<f32>();
    Ok((energy(&(found - expected)?)? / energy(expected)?).sqrt())
}

/// Without this, the tests of the kernels could pass by comparing the portable loop with itself.
#[test]
fn the_integer_product_has_the_instruction_sets_of_this_processor() {
    let expected = match std::env::var("QEMU_CPU").as_deref() {
        _ if cfg!(target_family = "wasm") => "[Isa(Portable), Isa(Simd128)]",
        Ok("cortex-a53") => "[Isa(Portable), Isa(Neon)]",
        _ => "[Isa(Portable), Isa(Neon), Isa(Dotprod)]",
    };
    assert_eq!(format!("{:?}", Isa::available()), expected);
}

fn check_outputs([packed, recorded]: [&[u8]; 2]) -> Result<()> {
    let recorded = candle_core::safetensors::load_buffer(recorded, CPU)?;
    let (float, _qat) = Qat::load_bytes(packed, CPU, net)?;
    let hidden = float[0].forward(&recorded["inputs"])?.relu()?;
    let whole = error(&float[1].forward(&hidden)?, &recorded["outputs"])?;
    assert!(whole < 1e-5, "the outputs are off by {whole}");

    // Layer by layer, as a small change can move a 4-bit activation by a whole step.
    let (integer, _qat) = Qat::load_integer_bytes(packed, CPU, net)?;
    for (at, x) in [&recorded["inputs"], &hidden].into_iter().enumerate() {
        let gap = error(&integer[at].forward(x)?, &float[at].forward(x)?)?;
        assert!(gap > 0.0 && gap < 0.01, "layer {at} is off by {gap}");
    }
    Ok(())
}

#[test]
fn bytes_give_the_recorded_outputs_and_integer_layers_come_within_a_percent() {
    FIXTURES.into_iter().try_for_each(check_outputs).unwrap();
}

#[test]
fn bytes_that_are_cut_short_are_refused() {
    let packed = FIXTURES[0][0];
    for len in [0, 7, 8, 100, packed.len() - 1] {
        let error = Qat::load_bytes(&packed[..len], CPU, net).err().unwrap();
        let message = error.to_string();
        assert!(message.contains("in memory: it is cut short"), "{message}");
    }
}
