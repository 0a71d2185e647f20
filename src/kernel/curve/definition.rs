//! The two roundings of S. Semenov, "Smooth Approximations of the Rounding Function" (2025). With
//! σ the logistic function, and sums over all integers n:
//!
//! ```text
//! sigmoid(x)    = Σ n [σ(k (x - n + 1/2)) - σ(k (x - n - 1/2))]
//! normalized(x) = Σ n σ'(k (x - n)) / Σ σ'(k (x - n))
//! ```
//!
//! Both tend to `x` as k falls to 0, and to `round(x)` as k grows.

/// One of the two smooth roundings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Curve {
    /// Each integer weighted by a difference of two sigmoids. The steepest slope tends to `k / 4`.
    Sigmoid,
    /// The mean of the integers, weighted by sigmoid derivatives. The steepest slope tends to `k / 2`.
    Normalized,
}

impl Curve {
    /// The rate of the logistic that the curve tends to, over k.
    pub(crate) fn steepness(self) -> f64 {
        match self {
            Self::Sigmoid => 1.0,
            Self::Normalized => 2.0,
        }
    }
}

/// A curve at one sharpness.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Smooth {
    pub(crate) curve: Curve,
    pub(crate) k: f64,
    /// Sum over this many nearest integers instead of all.
    pub(crate) neighbours: Option<usize>,
}
