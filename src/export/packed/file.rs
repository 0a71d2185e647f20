//! The description in a packed file, and reading its tensors.

use std::collections::{BTreeMap, BTreeSet};

use candle_core::{DType, Device, Result, Tensor, bail};
use serde::{Deserialize, Serialize};

use crate::error::Locate;
use crate::export::bits::unpack;
use crate::export::container::Container;
use crate::export::manifest::{self, Manifest};
use crate::ops::data::to_vec;
use crate::ops::quantization::Grid;
use crate::quant::config::Config;
use crate::quant::grid::codes::{Codes, FineRows};
use crate::quant::grid::scheme::{Scheme, Zero};
use crate::quant::qat::store::Course;
use crate::quant::weight::slot::Exported;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Description {
    pub(super) config: Config,
    /// The distinct schemes of the weights. Listing them once keeps the header small.
    pub(super) schemes: Vec<Scheme>,
    pub(super) weights: BTreeMap<String, Layout>,
    pub(super) aliases: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Course::is_plain")]
    pub(super) constructor: Course,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Layout {
    pub(super) shape: Vec<usize>,
    pub(super) scheme: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) fine: Option<FineLayout>,
}

/// How many rows of a weight have a finer grid, and which grid that is.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct FineLayout {
    pub(super) rows: usize,
    pub(super) scheme: usize,
}

impl Manifest for Description {
    const FORMAT: &'static str = "packed model";
    const VERSION: u64 = 3;

    fn version(&self) -> u64 {
        match self.weights.values().any(|layout| layout.fine.is_some()) {
            true => 3,
            false => 1 + u64::from(self.config.has_tables()),
        }
    }
}

/// An open packed model. Its errors do not name the file.
#[derive(Debug)]
pub(crate) struct Packed {
    pub(super) file: Container,
    pub(super) description: Description,
}

impl Packed {
    pub(crate) fn new(file: Container) -> Result<Self> {
        Ok(Self {
            description: manifest::read(&file)?,
            file,
        })
    }

    pub(crate) fn codes(&self, name: &str) -> Result<Codes> {
        let Some(Layout {
            shape,
            scheme,
            fine,
        }) = self.description.weights.get(name)
        else {
            bail!("it describes no codes for `{name}`")
        };
        let Some(fine) = fine else {
            return self.on_one_grid(name, "", shape, *scheme);
        };
        let (others, columns) = match shape[..] {
            [rows, columns] if fine.rows < rows => (rows - fine.rows, columns),
            _ => bail!(
                "`{name}` is damaged: its shape {shape:?} has no room for {} fine rows",
                fine.rows
            ),
        };
        let rows = self
            .file
            .tensor(&format!("{name}/fine_rows"), DType::U32, &[fine.rows])?;
        let codes = self.on_one_grid(name, "fine_", &[fine.rows, columns], fine.scheme)?;
        let fine = FineRows::new(rows.to_vec1()?, codes, shape).in_layer(name)?;
        self.on_one_grid(name, "", &[others, columns], *scheme)?
            .with_fine_rows(fine)
            .in_layer(name)
    }

    /// The codes in those tensors of a weight whose own names start with `prefix`.
    fn on_one_grid(
        &self,
        name: &str,
        prefix: &str,
        shape: &[usize],
        scheme: usize,
    ) -> Result<Codes> {
        let Some(scheme) = self.description.schemes.get(scheme) else {
            bail!("it describes no codes for `{name}`")
        };
        let Some(count) = shape
            .iter()
            .try_fold(1usize, |count, &dim| count.checked_mul(dim))
            .filter(|&count| count <= usize::MAX / 8)
        else {
            bail!("`{name}` claims the impossible shape {shape:?}")
        };
        let (scheme, group_size) = scheme.for_weight(shape).in_layer(name)?;
        let unpacked = |part: &str, count: usize| {
            let name = format!("{name}/{prefix}{part}");
            self.file
                .expect(&name, DType::U8, &[Codes::packed_len(&scheme, count)])?;
            match unpack(&scheme, &self.file.bytes(&name)?, count) {
                Some(steps) => Ok(steps),
                None => bail!("`{name}` is damaged: it holds values beyond the levels of {scheme}"),
            }
        };
        let floats = |part: &str| {
            self.file.tensor(
                &format!("{name}/{prefix}{part}"),
                scheme.precision.dtype(),
                &[count / group_size],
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
                unpacked("zero_point", count / group_size)?
                    .into_iter()
                    .map(level)
                    .collect(),
            ),
            Zero::Offset => Some(to_vec(&floats("offset")?)?),
            Zero::Symmetric | Zero::SignedScale => None,
        };
        Ok(Codes {
            scheme,
            shape: shape.to_vec(),
            steps,
            scales: to_vec(&scale)?,
            zeros,
            fine: None,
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
            let fine = layout
                .fine
                .iter()
                .flat_map(|_| ["fine_rows", "fine_codes", "fine_scale"]);
            for part in ["codes", "scale"].into_iter().chain(zeros).chain(fine) {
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
