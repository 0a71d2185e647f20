//! The rotary position tables of a model.

use candle_core::{Device, Result, Tensor};

use super::architecture::{Architecture, BlockSpec, RopeSpec};

/// The cosines and the sines of each position's angles, with any gain on them.
pub(super) type Tables = [Tensor; 2];

/// For each rope that a block has, the tables of the queries and of the keys.
pub(crate) struct Rope(Vec<(RopeSpec, [Tables; 2])>);

impl Rope {
    pub(crate) fn new(a: &Architecture, positions: usize, device: &Device) -> Result<Self> {
        let column = |value: &dyn Fn(usize) -> f32| {
            Tensor::from_iter((0..positions).map(value), device)?.unsqueeze(1)
        };
        let mut rope = Self(Vec::new());
        for spec in a
            .blocks
            .iter()
            .filter_map(BlockSpec::attention)
            .filter_map(|attention| attention.rope.as_ref())
        {
            if rope.of(spec).is_none() {
                let angles = column(&|position| position as f32)?
                    .broadcast_mul(&Tensor::new(&spec.frequencies[..], device)?)?;
                let tables = |gains: Tensor| {
                    Ok::<_, candle_core::Error>([
                        angles.cos()?.broadcast_mul(&gains)?,
                        angles.sin()?.broadcast_mul(&gains)?,
                    ])
                };
                let warmth = |position: usize| {
                    spec.temperature.map_or(1.0, |(beta, span)| {
                        1.0 + beta * ((position / span) as f32).ln_1p()
                    })
                };
                rope.0.push((
                    spec.clone(),
                    [
                        tables(column(&|position| spec.gain * warmth(position))?)?,
                        tables(column(&|_| spec.gain)?)?,
                    ],
                ));
            }
        }
        Ok(rope)
    }

    pub(super) fn of(&self, spec: &RopeSpec) -> Option<[Tables; 2]> {
        let found = self.0.iter().find(|(known, _)| known == spec);
        found.map(|(_, tables)| tables.clone())
    }
}
