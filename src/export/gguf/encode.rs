//! The grid that a GGUF type stores, and codes on that grid as the type's blocks.

use candle_core::Result;
use half::f16;

use crate::ggml::block::Block;
use crate::ggml::types::{Levels, TensorType};
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::{Granularity, Precision, Scheme};

/// The grid that a type stores.
pub(crate) fn scheme(dtype: TensorType) -> Result<Scheme> {
    let training = dtype.training()?;
    let scheme = match training.levels {
        Levels::Signed => Scheme::int(training.bits).signed_scales(),
        Levels::Narrow => Scheme::int(training.bits).narrow(),
        Levels::Offset => Scheme::uint(training.bits).float_offset(),
        Levels::Table(levels) => {
            Scheme::table(&Vec::from_iter(levels.iter().copied().map(f32::from)))?.signed_scales()
        }
    };
    Ok(training
        .factors
        .map_or(scheme, |factors| scheme.super_blocks(factors))
        .granularity(Granularity::Group(training.group_size))
        .precision(Precision::F16))
}

/// Codes on the grid of [`scheme`], as blocks. Nothing is rounded again.
pub(crate) fn encode(dtype: TensorType, codes: &Codes) -> Result<Vec<u8>> {
    let (size, training) = (dtype.row().values, dtype.training()?);
    let groups = size / training.group_size;
    // A narrow grid counts from the type's second level.
    let first = u8::from(matches!(training.levels, Levels::Narrow));
    let mut out = Vec::with_capacity(dtype.byte_len(&codes.shape)?);
    for (index, steps) in codes.steps.chunks(size).enumerate() {
        let scales = &codes.scales[index * groups..][..groups];
        let offsets = codes
            .zeros
            .as_ref()
            .map_or(&[0.0][..], |zeros| &zeros[index * groups..][..groups]);
        let [(scale, scale_factors), (min, min_factors)] = match codes.scheme.super_block {
            Some(super_block) => [
                super_block.split(scales),
                super_block.split(&Vec::from_iter(offsets.iter().map(|offset| -offset))),
            ],
            None => [scales[0], offsets[0]].map(|value| (f16::from_f32(value), Vec::new())),
        };
        let block = Block {
            codes: &Vec::from_iter(steps.iter().map(|step| step + first)),
            scale,
            min,
            scale_factors: &scale_factors,
            min_factors: &min_factors,
        };
        out.extend((training.encode)(&block).into_iter().flatten());
    }
    Ok(out)
}
