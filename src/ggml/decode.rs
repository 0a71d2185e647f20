//! The values that GGML's blocks stand for. candle decodes the types that it knows.

use candle_core::quantized::ggml_file;
use candle_core::{Device, Result, Tensor, bail};

use super::types::{Decode, TensorType};
use crate::kernel::simd::threads;

/// The `f32` values of a tensor's bytes.
pub(crate) fn decode(dtype: TensorType, bytes: &[u8], shape: &[usize]) -> Result<Tensor> {
    // candle trusts both the length and the alignment.
    if bytes.len() != dtype.byte_len(shape)? || bytes.as_ptr().align_offset(4) != 0 {
        bail!(
            "{} bytes do not make an aligned {dtype:?} tensor of shape {shape:?}",
            bytes.len()
        )
    }
    let row = dtype.row();
    let by_blocks = |fill: &(dyn Fn(&[u8], &mut [f32]) + Sync)| {
        let (mut values, share) = (
            vec![0.0; shape.iter().product()],
            threads::rows_per_task(row.values),
        );
        threads::map(
            bytes
                .chunks(share * row.bytes)
                .zip(values.chunks_mut(share * row.values)),
            |(bytes, values)| {
                for (block, values) in bytes.chunks(row.bytes).zip(values.chunks_mut(row.values)) {
                    fill(block, values);
                }
            },
        );
        Tensor::from_vec(values, shape, &Device::Cpu)
    };
    match row.decode {
        Decode::Candle(known) => {
            ggml_file::qtensor_from_ggml(known, bytes, shape.to_vec(), &Device::Cpu)?
                .dequantize(&Device::Cpu)
        }
        Decode::Own(fill) => by_blocks(&fill),
        Decode::Vectors(vectors) => by_blocks(&|block, values| vectors.decode(block, values)),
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
        for &dtype in TensorType::ALL {
            let [bytes, values] = ["bytes", "values"]
                .map(|part| &expected[&format!("{}/{dtype:?}/{part}", dtype as u32)]);
            let found = decode(dtype, &bytes.to_vec1::<u8>()?, values.dims())?;
            assert_eq!(bits(&found)?, bits(values)?, "{dtype:?}");
        }
        Ok(())
    }
}
