//! What an export to ONNX has written.

use std::fmt;

use crate::error::listing;

/// What a quantized weight became in an ONNX file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OnnxWeight {
    /// Its name in the model.
    pub name: String,
    /// Those that read its codes: `MatMulNBits`, `GatherBlockQuantized` or `DequantizeLinear`.
    pub operators: Vec<&'static str>,
    /// The bits that a code takes there, which can be more than its grid needs.
    pub bits: u8,
    /// The size of its codes, scales and zero points.
    pub bytes: u64,
}

/// What [`Qat::export_onnx`](crate::Qat::export_onnx) wrote. Print it for a table.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use = "it tells which matrices of the graph the model lacks, and so stay as they were"]
pub struct OnnxReport {
    /// In the order of their names.
    pub weights: Vec<OnnxWeight>,
    /// The graph's float matrices that are none of the model's, such as those of a head that it does
    /// not build. They stay as they were.
    pub only_in_graph: Vec<String>,
    /// The model's frozen float tensors that were not found in the graph. They needed no writing.
    pub only_in_model: Vec<String>,
    /// The file's size.
    pub bytes: u64,
}

impl fmt::Display for OnnxReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = self
            .weights
            .iter()
            .map(|one| one.name.len())
            .max()
            .unwrap_or(0);
        for OnnxWeight {
            name,
            operators,
            bits,
            bytes,
        } in &self.weights
        {
            let operators = operators.join(", ");
            writeln!(f, "{name:width$}  {bits} bits  {bytes:>11}  {operators}")?;
        }
        write!(f, "{} bytes in all", self.bytes)?;
        for (heading, names) in [
            ("Only in the graph, and left in float", &self.only_in_graph),
            ("Frozen, and not found in the graph", &self.only_in_model),
        ] {
            if !names.is_empty() {
                write!(f, "\n{heading}: {}", listing(names))?;
            }
        }
        Ok(())
    }
}
