//! A short summary of a whole tensor, by which a later version is compared without keeping a copy.

use std::sync::Arc;

use candle_core::{Result, Tensor};

use crate::ops::statistics::sketch;

/// Tensors with fewer values may be orthogonal by chance.
const FEWEST_VALUES: usize = 64;
/// The sketches of large tensors give a cosine as surely as this many values would.
const MOST_VALUES: usize = 128;

/// A random projection that keeps norms and inner products to about a tenth.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sketch {
    sums: Arc<[f32]>,
    len: usize,
}

impl Sketch {
    pub(super) fn of(tensor: &Tensor) -> Result<Self> {
        Ok(Self {
            sums: sketch(tensor)?.into(),
            len: tensor.elem_count(),
        })
    }

    fn sum(&self, other: &Self, term: impl Fn(f64, f64) -> f64) -> f64 {
        let pairs = self.sums.iter().zip(&*other.sums);
        pairs.map(|(&a, &b)| term(a.into(), b.into())).sum()
    }

    pub(super) fn norm(&self) -> f64 {
        self.sum(self, |a, b| a * b).sqrt()
    }

    pub(super) fn distance(&self, other: &Self) -> f64 {
        self.sum(other, |a, b| (a - b).powi(2)).sqrt()
    }

    /// The size of the cosine between the two tensors, and the standard deviation that it would
    /// have if they were separate draws. None if they are too small to tell, or one is all zeros.
    pub(super) fn likeness(&self, other: &Self) -> Option<[f64; 2]> {
        let cosine = self.sum(other, |a, b| a * b) / (self.norm() * other.norm());
        let deviation = (self.len.min(MOST_VALUES) as f64).sqrt().recip();
        (self.len >= FEWEST_VALUES && cosine.is_finite()).then_some([cosine.abs(), deviation])
    }
}
