//! Rounds the rows of a matrix so that their errors `δ` are small in a metric `δᵀ M δ`.
//!
//! Columns are rounded in turn, and each makes up for the errors of those before it, as in GPTQ
//! (Frantar et al., 2022). With `M = Sᵀ D S`, where `S` has ones on its diagonal and zeros above, the metric
//! is `Σ Dₖ (δₖ + Σ_{m<k} Sₖₘ δₘ)²`. So each column is left with only its own rounding in its term.

// Only the language models have codebooks.
#[cfg_attr(not(feature = "llm"), allow(dead_code))]
pub(crate) mod codebook;
pub(crate) mod factors;
pub(crate) mod levels;
#[cfg(feature = "llm")]
mod regression;
mod sweep;

#[cfg(test)]
mod tests;
