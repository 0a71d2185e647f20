//! On a CPU, llama.cpp and candle round the inputs of a quantized matrix to 8 bits, in blocks that each
//! have one scale. A channel that is far larger than the rest then coarsens all others in its block.

use candle_core::{D, Result, Tensor};

use crate::ggml::types::TensorType;

/// The inputs that share a scale: for most types, and for those with super-blocks.
pub(crate) const INPUT_BLOCKS: [usize; 2] = [32, 256];

/// The one of [`INPUT_BLOCKS`] that a type has. The inputs of a float type are not rounded.
pub(crate) fn input_block(dtype: TensorType) -> Option<usize> {
    match dtype.row().values {
        1 => None,
        values => Some(INPUT_BLOCKS[usize::from(values == INPUT_BLOCKS[1])]),
    }
}

/// The `inputs` as they are multiplied. Their last dimension divides by `block`.
pub(crate) fn rounded_inputs(inputs: &Tensor, block: usize) -> Result<Tensor> {
    let blocks = inputs.detach().reshape(((), block))?;
    let steps = (blocks.abs()?.max_keepdim(D::Minus1)? / 127.0)?.maximum(f32::MIN_POSITIVE)?;
    let codes = blocks.broadcast_div(&steps)?.round()?;
    codes.broadcast_mul(&steps)?.reshape(inputs.shape())
}

/// For each of the [`INPUT_BLOCKS`], the sum of the squared changes that rounding makes in some function of each
/// of the `[tokens, channels]` inputs, whose gradients are `slopes`. It is 0 for a block that does not fit.
pub(crate) fn squared_changes(inputs: &Tensor, slopes: &Tensor) -> Result<Tensor> {
    let sums = INPUT_BLOCKS.into_iter().map(|block| {
        if !inputs.dim(1)?.is_multiple_of(block) {
            return Ok(0.0);
        }
        let errors = (rounded_inputs(inputs, block)? - inputs.detach())?;
        (errors * slopes)?.sum(1)?.sqr()?.sum_all()?.to_scalar()
    });
    Tensor::new(sums.collect::<Result<Vec<f32>>>()?, inputs.device())
}

#[cfg(test)]
mod tests {
    use candle_core::quantized::{GgmlDType, QMatMul, QTensor};
    use candle_core::{Device, Module};
    use candle_nn::Init;

    use super::*;

    #[test]
    fn they_are_the_inputs_that_candle_multiplies() -> Result<()> {
        let vb = crate::train::seeded::seeded_var_builder(0, &Device::Cpu);
        let random = |name| vb.get_with_hints((8, 256), name, Init::Uniform { lo: -1.0, up: 1.0 });
        // One channel is far above the rest, and one input is all zeros.
        let (inputs, weight) = (random("inputs")?, random("weight")?);
        let first = [0..8, 0..1];
        let inputs = inputs.slice_assign(&first, &Tensor::full(127f32, (8, 1), &Device::Cpu)?)?;
        let inputs = inputs.pad_with_zeros(0, 0, 1)?;
        for (dtype, theirs) in [
            (TensorType::Q4_0, GgmlDType::Q4_0),
            (TensorType::Q8_0, GgmlDType::Q8_0),
            (TensorType::Q4_K, GgmlDType::Q4K),
            (TensorType::Q6_K, GgmlDType::Q6K),
        ] {
            let matrix = QTensor::quantize(&weight, theirs)?;
            let stored = matrix.dequantize(&Device::Cpu)?.t()?;
            let expected = QMatMul::from_qtensor(matrix)?.forward(&inputs)?;
            let error = |inputs: &Tensor| {
                (inputs.matmul(&stored)? - &expected)?
                    .abs()?
                    .max_all()?
                    .to_scalar::<f32>()
            };
            let rounded = rounded_inputs(&inputs, input_block(dtype).unwrap())?;
            assert!(error(&rounded)? < 0.01 * error(&inputs)?, "{dtype:?}");
        }
        assert_eq!(input_block(TensorType::F16), None);
        Ok(())
    }
}
