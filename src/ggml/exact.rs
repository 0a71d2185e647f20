//! Finds the smallest of candle's types that holds given codes and scales with no change of any value.

use candle_core::quantized::GgmlDType;
use half::f16;

use super::block::Block;
use super::types::{Levels, TensorType};
use crate::kernel::quantize::steps::{Shift, Steps};

/// What a type adds to `scale * step`.
#[derive(Clone, Copy)]
enum Base {
    /// `-scale` times this step.
    Fixed(u8),
    /// `-scale` times a step of each block's choice, up to this one.
    Chosen(u8),
    /// Any `f16`.
    Float,
}

/// The elements in the smallest block.
pub(crate) const SMALLEST_BLOCK: usize = 32;

/// `value` as an `f16`, if that is the same number.
pub(crate) fn as_half(value: f32) -> Option<f16> {
    Some(f16::from_f32(value)).filter(|half| half.to_f32() == value)
}

/// A tensor in one of candle's types.
pub(crate) struct Encoded {
    pub(crate) dtype: TensorType,
    pub(crate) in_candle: GgmlDType,
    pub(crate) bytes: Vec<u8>,
}

/// A tensor whose last dimension is `width`, in the smallest type that holds it. In a super-block,
/// all groups get the same scale.
pub(crate) fn smallest(steps: Steps, width: usize) -> Option<Encoded> {
    if steps.table.is_some() {
        return None;
    }
    let fitting =
        TensorType::trained().filter(|dtype| dtype.fits(width) && dtype.fits(steps.run()));
    let mut types = Vec::from_iter(fitting);
    types.sort_by_key(|dtype| (dtype.byte_len(&[width]).ok(), dtype.row().values));
    types.into_iter().find_map(|dtype| {
        Some(Encoded {
            dtype,
            in_candle: dtype.in_candle()?,
            bytes: encode(steps, dtype)?,
        })
    })
}

fn encode(all: Steps, dtype: TensorType) -> Option<Vec<u8>> {
    let (size, training) = (dtype.row().values, dtype.training().ok()?);
    let (top, groups) = (u8::MAX >> (8 - training.bits), size / training.group_size);
    let base = match (training.levels, training.factors) {
        (Levels::Signed | Levels::Narrow, _) => Base::Fixed(top / 2 + 1),
        (Levels::Offset, Some([_, most])) => Base::Chosen(most as u8),
        (Levels::Offset, None) => Base::Float,
        (Levels::Table(_), _) => return None,
    };
    let low = all.levels[0] as f32;
    let (mut out, mut moved) = (Vec::new(), Vec::with_capacity(size));
    for (index, steps) in all.steps.chunks(size).enumerate() {
        let entry = index * size / all.run();
        let (scale, shift) = (all.scales[entry], all.shift.map(|values| values[entry]));
        // The step that stands for 0, if a whole one does.
        let zero = match shift {
            Shift::None => Some(-low),
            Shift::ZeroPoint(zero) => Some(zero - low),
            Shift::Offset(_) => None,
        };
        let zero = zero.filter(|zero| zero.fract() == 0.0 && zero.abs() < 512.0);
        let (mut chosen, mut least) = (0, f16::ZERO);
        let rise = match base {
            Base::Fixed(middle) => i32::from(middle) - zero? as i32,
            Base::Chosen(most) => {
                chosen = u8::try_from(zero? as i32)
                    .ok()
                    .filter(|&zero| zero <= most)?;
                0
            }
            Base::Float => {
                least = as_half(shift.value(low, scale))?;
                let same = |step| {
                    f32::from(step) * scale + least.to_f32()
                        == shift.value(f32::from(step) + low, scale)
                };
                steps.iter().copied().all(same).then_some(0)?
            }
        };
        moved.clear();
        for &step in steps {
            moved.push(
                u8::try_from(i32::from(step) + rise)
                    .ok()
                    .filter(|&step| step <= top)?,
            );
        }
        // A block of zeros may have been given any scale.
        let is_zero = || steps.iter().all(|&step| Some(f32::from(step)) == zero);
        let scale = as_half(scale).or_else(|| is_zero().then_some(f16::ZERO))?;
        let block = Block {
            codes: &moved,
            scale,
            min: match base {
                Base::Chosen(_) => scale,
                Base::Fixed(_) | Base::Float => least,
            },
            scale_factors: &vec![1; groups],
            min_factors: &vec![chosen as i8; groups],
        };
        out.extend((training.encode)(&block).into_iter().flatten());
    }
    Some(out)
}
