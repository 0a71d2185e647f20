//! The packed model: integer codes, scales and the remaining float tensors. See docs/formats.md.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use candle_core::{DType, Device, Result, Tensor, bail};
use candle_nn::VarBuilder;
use serde::{Deserialize, Serialize};

use super::bits::{pack, unpack};
use super::container::{Container, Entry, require_finite};
use super::manifest;
use super::manifest::Manifest;
use crate::error::{Locate, listing};
use crate::ops::data::to_vec;
use crate::ops::quantization::Grid;
use crate::ops::rounding::Rounding;
use crate::quant::codes::Codes;
use crate::quant::config::Config;
use crate::quant::qat::{Qat, Start};
use crate::quant::scheme::{Scheme, Zero};

#[derive(Serialize, Deserialize)]
struct Description {
    config: Config,
    /// The distinct schemes of the weights. Listing them once keeps the header small.
    schemes: Vec<Scheme>,
    weights: BTreeMap<String, Layout>,
    aliases: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
struct Layout {
    shape: Vec<usize>,
    scheme: usize,
}

impl Manifest for Description {
    const FORMAT: &'static str = "packed model";
    const VERSION: u64 = 1;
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
pub(crate) struct Packed {
    file: Container,
    description: Description,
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

    /// One of the model's tensors, dequantized if it has codes.
    fn tensor(&self, name: &str, device: &Device) -> Result<Tensor> {
        if self.description.weights.contains_key(name) {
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

    /// The names of the model's tensors.
    fn names(&self) -> BTreeSet<String> {
        let stored = self.file.header.offset_keys().into_iter();
        let is_part = |name: &String| {
            ["/codes", "/scale", "/zero_point", "/offset", "/activations"]
                .iter()
                .any(|part| name.ends_with(part))
        };
        stored
            .filter(|name| !is_part(name))
            .chain(self.description.weights.keys().cloned())
            .collect()
    }

    /// All of the model's tensors, dequantized.
    fn var_builder(&self, device: &Device) -> Result<VarBuilder<'static>> {
        let tensors = self
            .names()
            .into_iter()
            .map(|name| Ok((name.clone(), self.tensor(&name, device)?)));
        let mut tensors = tensors.collect::<Result<HashMap<_, _>>>()?;
        for (alias, name) in &self.description.aliases {
            tensors.extend(
                tensors
                    .get(name)
                    .cloned()
                    .map(|tensor| (alias.clone(), tensor)),
            );
        }
        Ok(VarBuilder::from_tensors(tensors, DType::F32, device))
    }

    fn load<M>(
        &self,
        device: &Device,
        build: impl FnOnce(&Qat, VarBuilder) -> Result<M>,
    ) -> Result<(M, Qat)> {
        let (model, qat) = Qat::new(self.description.config.clone(), Start::File)
            .build(self.var_builder(device)?, build)?;
        let (read, activations) = (qat.parameters(), qat.activations());
        let ranges = self.file.header.offset_keys().into_iter().filter(|name| {
            name.strip_suffix("/activations")
                .is_some_and(|layer| activations.iter().all(|a| a.name != layer))
        });
        let unread: Vec<_> = self
            .names()
            .into_iter()
            .filter(|name| !read.contains_key(name))
            .chain(ranges)
            .collect();
        if !unread.is_empty() {
            bail!(
                "the model does not read {}; build the model that was exported",
                listing(unread)
            )
        }
        for (name, var) in read
            .iter()
            .filter(|(name, _)| !self.description.weights.contains_key(*name))
        {
            self.file.expect(name, var.dtype(), var.dims())?;
        }
        for latent in qat.latents() {
            latent
                .restore(&self.codes(&latent.name)?)
                .in_layer(&latent.name)?;
        }
        for activation in activations
            .iter()
            .filter(|activation| !activation.is_dynamic())
        {
            let name = format!("{}/activations", activation.name);
            match to_vec(&self.file.tensor(&name, DType::F32, &[2])?)?[..] {
                [scale, zero] if scale > 0.0 => activation.restore([scale, zero])?,
                _ => bail!("`{name}` is damaged: its scale is not positive"),
            }
        }
        qat.set_rounding(Rounding::Hard)?;
        Ok((model, qat))
    }
}

impl Qat {
    /// Writes the model, atomically, as packed integers in a safetensors file that describes itself.
    ///
    /// The file holds the very codes and scales that [`evaluate`](Self::evaluate) uses.
    pub fn export(&self, path: impl AsRef<Path>) -> Result<()> {
        let (mut entries, mut parameters) = (Vec::new(), self.parameters());
        let (mut schemes, mut weights) = (Vec::new(), BTreeMap::new());
        for latent in self.latents() {
            let codes = latent.codes().in_layer(&latent.name)?;
            entries.extend(entries_of(&latent.name, &codes)?);
            let scheme = schemes
                .iter()
                .position(|&scheme| scheme == codes.scheme)
                .unwrap_or_else(|| {
                    schemes.push(codes.scheme);
                    schemes.len() - 1
                });
            weights.insert(
                latent.name.clone(),
                Layout {
                    shape: codes.shape,
                    scheme,
                },
            );
            parameters.remove(&latent.name);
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
        for (name, var) in parameters {
            require_finite(&name, &var)?;
            entries.push(Entry::tensor(name, var.into_inner()));
        }
        let description = Description {
            config: self.config().clone(),
            schemes,
            weights,
            aliases: self.aliases(),
        };
        manifest::write(path.as_ref(), description, entries)
    }

    /// Builds a model from a file that [`export`](Self::export) wrote, with the function that
    /// [`prepare`](Self::prepare) was given.
    ///
    /// The model rounds hard, and gives the exported model's outputs bit for bit. It computes in
    /// float: the file is small, but the memory it runs in is not.
    pub fn load<M>(
        path: impl AsRef<Path>,
        device: &Device,
        build: impl FnOnce(&Qat, VarBuilder) -> Result<M>,
    ) -> Result<(M, Self)> {
        Packed::open(path.as_ref())?
            .load(device, build)
            .in_file(path.as_ref())
    }
}
