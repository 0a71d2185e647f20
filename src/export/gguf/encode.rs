//! Trained codes laid out in GGML's blocks.
//!
//! A type that is to be trained needs a grid in [`scheme`] and a layout in [`encode`].

use candle_core::{Result, bail};
use half::f16;

use super::tensor_type::TensorType;
use crate::quant::codes::Codes;
use crate::quant::scheme::{Granularity, Precision, Scheme};

/// The grid that a type stores, and the `general.file_type` of a model made of it.
pub(crate) fn scheme(dtype: TensorType) -> Result<(Scheme, u32)> {
    let (scheme, file_type) = match dtype {
        TensorType::Q4_0 => (Scheme::int(4).signed_scales(), 2),
        TensorType::Q4_1 => (Scheme::uint(4).float_offset(), 3),
        TensorType::Q5_0 => (Scheme::int(5).signed_scales(), 8),
        // Runtimes negate these codes, which -128 would not survive.
        TensorType::Q8_0 => (Scheme::int(8).narrow(), 7),
        _ => bail!("{dtype:?} cannot be trained; choose Q4_0, Q4_1, Q5_0 or Q8_0"),
    };
    Ok((
        scheme
            .granularity(Granularity::Group(dtype.block_size()))
            .precision(Precision::F16),
        file_type,
    ))
}

/// Codes on the grid of [`scheme`], as blocks. Nothing is rounded again.
pub(crate) fn encode(dtype: TensorType, codes: &Codes) -> Vec<u8> {
    let mut out = Vec::with_capacity(codes.scales.len() * dtype.block_bytes());
    for (block, steps) in codes.steps.chunks(dtype.block_size()).enumerate() {
        for floats in [Some(&codes.scales), codes.zeros.as_ref()]
            .into_iter()
            .flatten()
        {
            out.extend(f16::from_f32(floats[block]).to_le_bytes());
        }
        if dtype == TensorType::Q8_0 {
            out.extend(steps.iter().map(|step| step.wrapping_sub(127)));
            continue;
        }
        if dtype == TensorType::Q5_0 {
            out.extend(
                steps
                    .iter()
                    .rev()
                    .fold(0u32, |bits, step| bits << 1 | u32::from(step >> 4))
                    .to_le_bytes(),
            );
        }
        let (low, high) = steps.split_at(steps.len() / 2);
        out.extend(low.iter().zip(high).map(|(low, high)| low & 15 | high << 4));
    }
    out
}
