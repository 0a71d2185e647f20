//! The packed model: integer codes, scales and the remaining float tensors. See docs/formats.md.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use candle_core::{DType, Device, Result, Tensor, bail};
use serde::{Deserialize, Serialize};

use super::bits::{pack, unpack};
use super::container::{Container, Entry, require_finite};
use super::manifest::{self, Manifest};
use crate::error::Locate;
use crate::ops::data::to_vec;
use crate::ops::quantization::Grid;
use crate::quant::config::Config;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::{Scheme, Zero};
use crate::quant::qat::handle::Qat;
use crate::quant::qat::store::Course;
use crate::quant::weight::slot::Exported;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Description {
    pub(super) config: Config,
    /// The distinct schemes of the weights. Listing them once keeps the header small.
    schemes: Vec<Scheme>,
    weights: BTreeMap<String, Layout>,
    pub(super) aliases: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Course::is_plain")]
    pub(super) constructor: Course,
}

#[derive(Debug, Serialize, Deserialize)]
struct Layout {
    shape: Vec<usize>,
    scheme: usize,
}

impl Manifest for Description {
    const FORMAT: &'static str = "packed model";
    const VERSION: u64 = 2;

    fn version(&self) -> u64 {
        1 + u64::from(self.config.has_tables())
    }
}

fn floats(name: String, values: &[f32], dtype: DType) -> Result<Entry<'static>> {
    Ok(Entry::tensor(
        name,
        Tensor::new(values, &Device::Cpu)?.to_dtype(dtype)?,
    ))
}

fn entries_of(name: &str, codes: &Codes) -> Result<Vec<Entry<'static>>> {
    let (scheme, dtype) = (&codes.scheme, codes.scheme.precision.dtype());
    let packed = |part: &str, steps: &[u8]| {
        let bytes = pack(scheme, steps);
        Entry::lazy(
            format!("{name}/{part}"),
            DType::U8.into(),
            vec![bytes.len()],
            || Ok(bytes),
        )
    };
    let mut entries = vec![
        packed("codes", &codes.steps),
        floats(format!("{name}/scale"), &codes.scales, dtype)?,
    ];
    match (&codes.zeros, scheme.zero) {
        (Some(offsets), Zero::Offset) => {
            entries.push(floats(format!("{name}/offset"), offsets, dtype)?)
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

/// An open packed model. Its errors do not name the file.
#[derive(Debug)]
pub(crate) struct Packed {
    pub(super) file: Container,
    pub(super) description: Description,
}

impl Packed {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let file = Container::open(path)?;
        Ok(Self {
            description: manifest::read(&file).in_file(path)?,
            file,
        })
    }

    pub(crate) fn codes(&self, name: &str) -> Result<Codes> {
        let layout = self.description.weights.get(name);
        let Some((shape, scheme)) =
            layout.and_then(|l| Some((&l.shape, self.description.schemes.get(l.scheme)?)))
        else {
            bail!("it describes no codes for `{name}`")
        };
        let Some(count) = shape
            .iter()
            .try_fold(1usize, |count, &dim| count.checked_mul(dim))
            .filter(|&count| count <= usize::MAX / 8)
        else {
            bail!("`{name}` claims the impossible shape {shape:?}")
        };
        let (scheme, run) = scheme.for_weight(shape).in_layer(name)?;
        let unpacked = |part: &str, count: usize| {
            let name = format!("{name}/{part}");
            self.file
                .expect(&name, DType::U8, &[Codes::packed_len(&scheme, count)])?;
            match unpack(&scheme, &self.file.bytes(&name)?, count) {
                Some(steps) => Ok(steps),
                None => bail!("`{name}` is damaged: it holds values beyond the levels of {scheme}"),
            }
        };
        let floats = |part: &str| {
            self.file.tensor(
                &format!("{name}/{part}"),
                scheme.precision.dtype(),
                &[count / run],
            )
        };
        let (steps, scale) = (unpacked("codes", count)?, floats("scale")?);
        Grid {
            scale: scale.clone(),
            zero_point: None,
        }
        .check()
        .in_layer(name)?;
        let level = |step: u8| (i32::from(step) + scheme.levels()[0]) as f32;
        let zeros = match scheme.zero {
            Zero::Point => Some(
                unpacked("zero_point", count / run)?
                    .into_iter()
                    .map(level)
                    .collect(),
            ),
            Zero::Offset => Some(to_vec(&floats("offset")?)?),
            Zero::Symmetric | Zero::SignedScale => None,
        };
        Ok(Codes {
            scheme,
            shape: shape.clone(),
            steps,
            scales: to_vec(&scale)?,
            zeros,
        })
    }

    /// The names of the model's tensors and of its activations' ranges.
    pub(super) fn names(&self) -> BTreeSet<String> {
        let Description {
            weights, schemes, ..
        } = &self.description;
        let mut names: BTreeSet<_> = self.file.header.offset_keys().into_iter().collect();
        for (name, layout) in weights {
            let zeros = schemes
                .get(layout.scheme)
                .and_then(|scheme| match scheme.zero {
                    Zero::Point => Some("zero_point"),
                    Zero::Offset => Some("offset"),
                    Zero::Symmetric | Zero::SignedScale => None,
                });
            for part in ["codes", "scale"].into_iter().chain(zeros) {
                names.remove(&format!("{name}/{part}"));
            }
        }
        names.extend(weights.keys().cloned());
        names
    }
}

impl Exported for Packed {
    fn is_quantized(&self, name: &str) -> bool {
        self.description.weights.contains_key(name)
    }

    fn codes(&self, name: &str) -> Result<Codes> {
        self.codes(name)
    }

    fn tensor(&self, name: &str, device: &Device) -> Result<Tensor> {
        if self.is_quantized(name) {
            return self.codes(name)?.dequantize(device);
        }
        let info = self.file.info(name)?;
        match DType::try_from(info.dtype) {
            Ok(dtype) if dtype == DType::F32 || dtype.is_int() => self
                .file
                .tensor(name, dtype, &info.shape)?
                .to_device(device),
            _ => bail!("`{name}` is {:?}, but must be F32", info.dtype),
        }
    }
}

impl Qat {
    /// Writes the model, atomically, as packed integers in a safetensors file that describes itself.
    ///
    /// The file holds the very codes and scales that [`evaluate`](Self::evaluate) uses.
    pub fn export(&self, path: impl AsRef<Path>) -> Result<()> {
        let (mut entries, mut schemes, mut weights) = (Vec::new(), Vec::new(), BTreeMap::new());
        for weight in self.weights() {
            let Some(codes) = weight.codes()? else {
                continue;
            };
            entries.extend(entries_of(weight.name(), &codes)?);
            let scheme = schemes
                .iter()
                .position(|&scheme| scheme == codes.scheme)
                .unwrap_or_else(|| {
                    schemes.push(codes.scheme);
                    schemes.len() - 1
                });
            weights.insert(
                weight.name().to_owned(),
                Layout {
                    shape: codes.shape,
                    scheme,
                },
            );
        }
        for activation in self
            .activations()
            .iter()
            .filter(|activation| !activation.is_dynamic())
        {
            entries.push(floats(
                format!("{}/activations", activation.name),
                &activation.entry()?,
                DType::F32,
            )?);
        }
        for master in self.floats() {
            require_finite(&master.name, &master.var)?;
            entries.push(Entry::tensor(master.name.clone(), master.var.detach()));
        }
        let description = Description {
            config: self.config().exported(),
            constructor: self.course(),
            schemes,
            weights,
            aliases: self.aliases(),
        };
        manifest::write(path.as_ref(), description, entries)
    }
}
