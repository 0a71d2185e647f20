//! The values that GGML's blocks stand for. candle decodes the types that it knows.

use candle_core::quantized::ggml_file;
use candle_core::{Device, Result, Tensor, bail};
use half::f16;

use super::tensor_type::{IQ4_LEVELS, TensorType};

/// The `f32` values of a tensor's bytes.
pub(crate) fn decode(dtype: TensorType, bytes: &[u8], shape: &[usize]) -> Result<Tensor> {
    // candle trusts both the length and the alignment.
    if bytes.len() != dtype.byte_len(shape)? || bytes.as_ptr().align_offset(4) != 0 {
        bail!(
            "{} bytes do not make an aligned {dtype:?} tensor of shape {shape:?}",
            bytes.len()
        )
    }
    let by_candle = |dtype| {
        ggml_file::qtensor_from_ggml(dtype, bytes, shape.to_vec(), &Device::Cpu)?
            .dequantize(&Device::Cpu)
    };
    // Each of these blocks starts with an f16 scale.
    let by_block = |fill: fn(f32, &[u8], &mut [f32])| {
        let mut values = vec![0.0; shape.iter().product()];
        let blocks = bytes.chunks(dtype.block_bytes());
        for (block, values) in blocks.zip(values.chunks_mut(dtype.block_size())) {
            let scale = f16::from_le_bytes([block[0], block[1]]);
            fill(scale.into(), &block[2..], values);
        }
        Tensor::from_vec(values, shape, &Device::Cpu)
    };
    match (dtype, dtype.in_candle()) {
        (_, Some(known)) => by_candle(known),
        (TensorType::IQ4_XS, None) => by_block(iq4_xs),
        (TensorType::Q2_0, None) => by_block(q2_0),
        (_, None) => by_block(iq4_nl),
    }
}

/// Field `index` of those that are `bits` wide, packed from the least significant bit on.
fn field(bytes: &[u8], bits: usize, index: usize) -> u8 {
    bytes[index * bits / 8] >> (index * bits % 8) & ((1 << bits) - 1)
}

/// The low nibbles hold the first 16 levels, and the high ones the rest.
fn iq4_nl(scale: f32, codes: &[u8], values: &mut [f32]) {
    for (i, value) in values.iter_mut().enumerate() {
        *value = scale * f32::from(IQ4_LEVELS[usize::from(field(codes, 4, i % 16 * 2 + i / 16))]);
    }
}

/// Eight runs like IQ4_NL's, each with a 6-bit factor on the scale that is stored plus 32.
fn iq4_xs(scale: f32, rest: &[u8], values: &mut [f32]) {
    let (high, low, codes) = (&rest[..2], &rest[2..6], &rest[6..]);
    for (run, (codes, values)) in codes.chunks(16).zip(values.chunks_mut(32)).enumerate() {
        let factor = field(high, 2, run) << 4 | field(low, 4, run);
        iq4_nl(scale * (f32::from(factor) - 32.0), codes, values);
    }
}

/// The levels -1 to 2.
fn q2_0(scale: f32, codes: &[u8], values: &mut [f32]) {
    for (i, value) in values.iter_mut().enumerate() {
        *value = (f32::from(field(codes, 2, i)) - 1.0) * scale;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// tests/data/make_blocks.py made the file.
    #[test]
    fn every_type_decodes_to_the_bits_that_llama_cpp_gives() -> Result<()> {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/blocks.safetensors");
        let expected = candle_core::safetensors::load(path, &Device::Cpu)?;
        let bits = |values: &Tensor| -> Result<Vec<u32>> {
            let values = values.flatten_all()?.to_vec1::<f32>()?;
            Ok(values.into_iter().map(f32::to_bits).collect())
        };
        for dtype in TensorType::ALL {
            let [bytes, values] = ["bytes", "values"]
                .map(|part| &expected[&format!("{}/{dtype:?}/{part}", dtype as u32)]);
            let found = decode(dtype, &bytes.to_vec1::<u8>()?, values.dims())?;
            assert_eq!(bits(&found)?, bits(values)?, "{dtype:?}");
        }
        Ok(())
    }
}
