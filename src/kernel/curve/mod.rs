//! The paper's two roundings, and each way to evaluate them. docs/mathematics.md derives these.
//!
//! `definition` states the sums. `exact` chooses the series that converges fastest at a given k,
//! and `cheapest` puts a fitted ratio in its place where one holds. `uneven` carries the sigmoid
//! over to any table of levels.

mod cheapest;
pub(crate) mod definition;
pub(crate) mod exact;
mod exponential_series;
mod fitted_ratio;
pub(super) mod formula;
pub(crate) mod fourier_series;
mod nearest_integers;
mod single_logistic;
pub(crate) mod uneven;
