//! What goes from block to block: `[sequences, positions, width]`. A token's hidden state comes first. In
//! some models it carries more along: an embedding for each block, and keys and values that blocks share.

use std::ops::Range;

use candle_core::{D, Result, Tensor};

/// Some columns of the states.
pub(crate) fn columns(states: &Tensor, place: &Range<usize>) -> Result<Tensor> {
    match place.len() == states.dim(D::Minus1)? {
        true => Ok(states.clone()),
        false => states
            .narrow(D::Minus1, place.start, place.len())?
            .contiguous(),
    }
}

/// The states with `part` in place of their columns from `start` on.
pub(super) fn replaced(states: &Tensor, start: usize, part: Tensor) -> Result<Tensor> {
    let (end, width) = (start + part.dim(D::Minus1)?, states.dim(D::Minus1)?);
    let kept = |place: Range<usize>| {
        (!place.is_empty())
            .then(|| columns(states, &place))
            .transpose()
    };
    Tensor::cat(
        &Vec::from_iter(
            [kept(0..start)?, Some(part), kept(end..width)?]
                .into_iter()
                .flatten(),
        ),
        D::Minus1,
    )
}
