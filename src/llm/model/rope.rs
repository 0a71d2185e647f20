//! The rotary position tables of a model.

use candle_core::{Device, Result, Tensor};

use super::architecture::{Architecture, AttentionSpec};

/// For each set of frequencies that a block has, the cosines and sines of each position's angles.
pub(crate) struct Rope(Vec<(Vec<f32>, [Tensor; 2])>);

impl Rope {
    pub(crate) fn new(a: &Architecture, positions: usize, device: &Device) -> Result<Self> {
        let positions = Tensor::from_iter((0..positions).map(|position| position as f32), device)?;
        let mut rope = Self(Vec::new());
        for attention in a.blocks.iter().map(|block| &block.attention) {
            if let (Some(frequencies), None) = (&attention.rope, rope.of(attention)) {
                let angles = positions
                    .unsqueeze(1)?
                    .broadcast_mul(&Tensor::new(&frequencies[..], device)?)?;
                rope.0
                    .push((frequencies.clone(), [angles.cos()?, angles.sin()?]));
            }
        }
        Ok(rope)
    }

    /// None for attention whose heads do not turn.
    pub(super) fn of(&self, attention: &AttentionSpec) -> Option<[Tensor; 2]> {
        let frequencies = attention.rope.as_ref()?;
        let found = self.0.iter().find(|(known, _)| known == frequencies);
        found.map(|(_, tables)| tables.clone())
    }
}
