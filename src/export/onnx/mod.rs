//! Writes a model's codes and trained values into its float ONNX graph. See docs/onnx.md.

mod activations;
mod constants;
pub(crate) mod export;
mod file;
mod floats;
mod fold;
mod graph;
mod matching;
mod model;
mod names;
mod node;
pub(crate) mod report;
mod schema;
mod tensor;
pub(crate) mod weights;
