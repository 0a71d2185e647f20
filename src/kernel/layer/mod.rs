//! Matrix products, convolution, attention, norms and Adam.

pub(crate) mod adam;
#[cfg(feature = "llm")]
pub(crate) mod attention;
pub(crate) mod conv;
#[cfg(feature = "llm")]
pub(crate) mod delta_rule;
pub(crate) mod feedback;
pub(crate) mod gate;
pub(crate) mod integer;
pub(crate) mod matmul;
pub(crate) mod moments;
pub(crate) mod row_gradients;
pub(crate) mod rowwise;
pub(crate) mod softmax;

#[cfg(test)]
mod tests;
