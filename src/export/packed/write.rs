//! Writes a packed file.

use std::collections::BTreeMap;
use std::path::Path;

use candle_core::{DType, Device, Result, Tensor};

use super::file::{Description, FineLayout, Layout};
use crate::export::bits::pack;
use crate::export::container::Entry;
use crate::export::manifest;
use crate::export::view::{Range, Values, View};
use crate::quant::grid::codes::{Codes, FineRows};
use crate::quant::grid::scheme::Zero;
use crate::quant::qat::handle::Qat;

fn floats(name: String, values: &[f32], dtype: DType) -> Result<Entry<'static>> {
    Ok(Entry::tensor(
        name,
        Tensor::new(values, &Device::Cpu)?.to_dtype(dtype)?,
    ))
}

/// The names of the entries start with `name`.
fn entries_of(name: &str, codes: &Codes) -> Result<Vec<Entry<'static>>> {
    let (scheme, dtype) = (&codes.scheme, codes.scheme.precision.dtype());
    let packed = |part: &str, steps: &[u8]| {
        let bytes = pack(scheme, steps);
        Entry::lazy(
            format!("{name}{part}"),
            DType::U8.into(),
            vec![bytes.len()],
            || Ok(bytes),
        )
    };
    let mut entries = vec![
        packed("codes", &codes.steps),
        floats(format!("{name}scale"), &codes.scales, dtype)?,
    ];
    match (&codes.zeros, scheme.zero) {
        (Some(offsets), Zero::Offset) => {
            entries.push(floats(format!("{name}offset"), offsets, dtype)?)
        }
        (Some(zeros), _) => {
            let low = scheme.levels()[0] as f32;
            entries.push(packed(
                "zero_point",
                &zeros
                    .iter()
                    .map(|zero| (zero - low) as u8)
                    .collect::<Vec<_>>(),
            ));
        }
        (None, _) => {}
    }
    Ok(entries)
}

fn write(view: View, path: &Path) -> Result<()> {
    let (mut entries, mut schemes, mut weights) = (Vec::new(), Vec::new(), BTreeMap::new());
    let mut unquantized = Vec::new();
    for (name, values) in view.tensors {
        let codes = match values {
            Values::Codes(codes) => codes,
            Values::Float(tensor) | Values::Dequantized(tensor) => {
                unquantized.push(Entry::tensor(name, tensor));
                continue;
            }
        };
        let mut number = |scheme| {
            let known = schemes.iter().position(|&other| other == scheme);
            known.unwrap_or_else(|| {
                schemes.push(scheme);
                schemes.len() - 1
            })
        };
        entries.extend(entries_of(&format!("{name}/"), &codes.without_fine_rows())?);
        let (scheme, mut fine) = (number(codes.scheme), None);
        if let Some(FineRows { rows, codes }) = codes.fine_rows() {
            entries.extend(entries_of(&format!("{name}/fine_"), codes)?);
            entries.push(Entry::tensor(
                format!("{name}/fine_rows"),
                Tensor::new(&rows[..], &Device::Cpu)?,
            ));
            fine = Some(FineLayout {
                rows: rows.len(),
                scheme: number(codes.scheme),
            });
        }
        let shape = codes.shape;
        weights.insert(
            name,
            Layout {
                shape,
                scheme,
                fine,
            },
        );
    }
    for (layer, range) in view.activations {
        if let Range::Static(range) = range {
            entries.push(floats(format!("{layer}/activations"), &range?, DType::F32)?);
        }
    }
    entries.extend(unquantized);
    let description = Description {
        config: view.config,
        constructor: view.course,
        schemes,
        weights,
        aliases: view.aliases,
    };
    manifest::write(path, description, entries)
}

impl Qat {
    /// Writes the model, atomically, as packed integers in a safetensors file that describes itself.
    ///
    /// The file holds the very codes and scales that [`evaluate`](Self::evaluate) uses.
    pub fn export(&self, path: impl AsRef<Path>) -> Result<()> {
        write(View::of_layers(self)?, path.as_ref())
    }
}
