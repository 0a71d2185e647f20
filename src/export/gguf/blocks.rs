//! GGML's tensor types, and trained codes laid out in their blocks.
//!
//! A new type, such as a K-quant, needs a grid in [`scheme`] and a layout in [`encode`].

use candle_core::quantized::{GgmlDType, ggml_file};
use candle_core::{Device, Error, Result, Tensor, bail};
use half::f16;

use crate::quant::codes::Codes;
use crate::quant::scheme::{Granularity, Precision, Scheme};

/// The types that candle can decode, with their numbers in a file.
const TYPES: [(u32, GgmlDType); 13] = [
    (0, GgmlDType::F32),
    (1, GgmlDType::F16),
    (2, GgmlDType::Q4_0),
    (3, GgmlDType::Q4_1),
    (6, GgmlDType::Q5_0),
    (7, GgmlDType::Q5_1),
    (8, GgmlDType::Q8_0),
    (10, GgmlDType::Q2K),
    (11, GgmlDType::Q3K),
    (12, GgmlDType::Q4K),
    (13, GgmlDType::Q5K),
    (14, GgmlDType::Q6K),
    (30, GgmlDType::BF16),
];

pub(super) fn dtype(id: u32) -> Result<GgmlDType> {
    let found = TYPES
        .iter()
        .find(|entry| entry.0 == id)
        .map(|entry| entry.1);
    found.ok_or_else(|| {
        Error::Msg(format!(
            "GGML type {id} is not supported; start from an F16, BF16 or Q8_0 file"
        ))
    })
}

pub(super) fn id(dtype: GgmlDType) -> Result<u32> {
    let found = TYPES
        .iter()
        .find(|entry| entry.1 == dtype)
        .map(|entry| entry.0);
    found.ok_or_else(|| Error::Msg(format!("{dtype:?} cannot be stored in a GGUF file")))
}

pub(super) fn byte_len(dtype: GgmlDType, shape: &[usize]) -> Result<usize> {
    let count = shape
        .iter()
        .try_fold(1usize, |count, &dim| count.checked_mul(dim))
        .filter(|&count| count > 0);
    let whole_blocks = shape
        .last()
        .is_some_and(|width| width.is_multiple_of(dtype.block_size()));
    let len = count
        .filter(|_| whole_blocks)
        .and_then(|count| (count / dtype.block_size()).checked_mul(dtype.type_size()));
    len.ok_or_else(|| Error::Msg(format!("the shape {shape:?} is impossible for {dtype:?}")))
}

/// The `f32` values of a tensor's bytes.
pub(crate) fn decode(dtype: GgmlDType, bytes: &[u8], shape: &[usize]) -> Result<Tensor> {
    // candle trusts both the length and the alignment.
    if bytes.len() != byte_len(dtype, shape)? || bytes.as_ptr().align_offset(4) != 0 {
        bail!(
            "{} bytes do not make an aligned {dtype:?} tensor of shape {shape:?}",
            bytes.len()
        )
    }
    ggml_file::qtensor_from_ggml(dtype, bytes, shape.to_vec(), &Device::Cpu)?
        .dequantize(&Device::Cpu)
}

/// The grid that a type stores, and the `general.file_type` of a model made of it.
pub(crate) fn scheme(dtype: GgmlDType) -> Result<(Scheme, u32)> {
    let (scheme, file_type) = match dtype {
        GgmlDType::Q4_0 => (Scheme::int(4).signed_scales(), 2),
        GgmlDType::Q4_1 => (Scheme::uint(4).float_offset(), 3),
        GgmlDType::Q5_0 => (Scheme::int(5).signed_scales(), 8),
        // Runtimes negate these codes, which -128 would not survive.
        GgmlDType::Q8_0 => (Scheme::int(8).narrow(), 7),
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
pub(crate) fn encode(dtype: GgmlDType, codes: &Codes) -> Vec<u8> {
    let mut out = Vec::with_capacity(codes.scales.len() * dtype.type_size());
    for (block, steps) in codes.steps.chunks(dtype.block_size()).enumerate() {
        for floats in [Some(&codes.scales), codes.zeros.as_ref()]
            .into_iter()
            .flatten()
        {
            out.extend(f16::from_f32(floats[block]).to_le_bytes());
        }
        if dtype == GgmlDType::Q8_0 {
            out.extend(steps.iter().map(|step| step.wrapping_sub(127)));
            continue;
        }
        if dtype == GgmlDType::Q5_0 {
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
