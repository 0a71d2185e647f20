//! Trained codes laid out in GGML's blocks.
//!
//! A type that is to be trained needs a grid in [`scheme`] and a layout in [`encode`].

use candle_core::{Result, bail};
use half::f16;

use super::tensor_type::{IQ4_LEVELS, TensorType};
use crate::kernel::quantize::ggml::{Header, biased, block, plane};
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::{Granularity, Precision, Scheme};

/// The grid that a type stores.
pub(crate) fn scheme(dtype: TensorType) -> Result<Scheme> {
    let signed = |bits| Scheme::int(bits).signed_scales();
    let offset = |bits| Scheme::uint(bits).float_offset();
    let uneven = || Scheme::table(&IQ4_LEVELS.map(f32::from)).map(Scheme::signed_scales);
    let (scheme, run) = match dtype {
        TensorType::Q2_0 => (signed(2), 64),
        TensorType::Q4_0 => (signed(4), 32),
        TensorType::Q4_1 => (offset(4), 32),
        TensorType::Q5_0 => (signed(5), 32),
        TensorType::Q5_1 => (offset(5), 32),
        // Runtimes negate these codes, which -128 would not survive.
        TensorType::Q8_0 => (Scheme::int(8).narrow(), 32),
        TensorType::Q2_K => (offset(2).super_blocks([0, 15]), 16),
        TensorType::Q3_K => (signed(3).super_blocks([-32, 31]), 16),
        TensorType::Q4_K => (offset(4).super_blocks([0, 63]), 32),
        TensorType::Q5_K => (offset(5).super_blocks([0, 63]), 32),
        TensorType::Q6_K => (signed(6).super_blocks([-128, 127]), 16),
        TensorType::IQ4_NL => (uneven()?, 32),
        TensorType::IQ4_XS => (uneven()?.super_blocks([-32, 31]), 32),
        TensorType::F32 | TensorType::F16 | TensorType::BF16 => {
            bail!("{dtype:?} has no grid to train on")
        }
    };
    Ok(scheme
        .granularity(Granularity::Group(run))
        .precision(Precision::F16))
}

/// Codes on the grid of [`scheme`], as blocks. Nothing is rounded again.
pub(crate) fn encode(dtype: TensorType, codes: &Codes) -> Vec<u8> {
    let (size, runs) = (dtype.block_size(), dtype.block_size() / codes.run());
    let mut out = Vec::with_capacity(codes.steps.len() / size * dtype.block_bytes());
    for (index, steps) in codes.steps.chunks(size).enumerate() {
        let scales = &codes.scales[index * runs..][..runs];
        let offsets = codes
            .zeros
            .as_ref()
            .map_or(&[0.0][..], |zeros| &zeros[index * runs..][..runs]);
        let [(scale, scales), (least, bases)] = match codes.scheme.super_block {
            Some(super_block) => [
                super_block.split(scales),
                super_block.split(&Vec::from_iter(offsets.iter().map(|offset| -offset))),
            ],
            None => [scales[0], offsets[0]].map(|value| (f16::from_f32(value), Vec::new())),
        };
        let header = Header {
            scale,
            least,
            factors: [&scales, &bases],
        };
        out.extend(lay_out(dtype, steps, &header));
    }
    out
}

fn lay_out(dtype: TensorType, steps: &[u8], header: &Header) -> Vec<u8> {
    let moved = |change: fn(&u8) -> u8| Vec::from_iter(steps.iter().map(change));
    let scale = header.scale.to_le_bytes();
    match (dtype, dtype.in_candle()) {
        // The grid lacks the lowest level.
        (TensorType::Q8_0, Some(known)) => block(known, &moved(|step| step + 1), header),
        (_, Some(known)) => block(known, steps, header),
        // Its levels are -1 to 2: those of the grid, mirrored.
        (TensorType::Q2_0, None) => [
            &(-header.scale).to_le_bytes()[..],
            &plane(&moved(|step| 3 - step), 0, 2, 1),
        ]
        .concat(),
        (TensorType::IQ4_XS, None) => {
            let sixes = biased(header.factors[0]);
            [
                &scale[..],
                &plane(&sixes, 4, 2, 1),
                &plane(&sixes, 0, 4, 1),
                &plane(steps, 0, 4, 16),
            ]
            .concat()
        }
        (_, None) => [&scale[..], &plane(steps, 0, 4, 16)].concat(),
    }
}
