//! A Hugging Face model folder.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Result, Tensor, bail};
use serde_json::Value;

use super::text_file::read_json;
use crate::error::Locate;
use crate::export::compressed;
use crate::export::container::Container;
use crate::llm::model::tensor_names::Spec;
use crate::ops::data::to_vec;
use crate::quant::codes::Codes;
use crate::quant::scheme::Scheme;

#[derive(Debug)]
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) config: Value,
    /// The grid of the blocks' weights, if they are stored by compressed-tensors.
    pub(crate) packed: Option<Scheme>,
    shards: Vec<Container>,
    /// The shard that holds each tensor.
    pub(crate) index: BTreeMap<String, usize>,
}

fn shard_names(folder: &Path) -> Result<BTreeSet<String>> {
    let index = folder.join("model.safetensors.index.json");
    if folder.join("model.safetensors").exists() {
        return Ok(["model.safetensors".to_owned()].into());
    }
    if !index.exists() {
        bail!(
            "{}: it has no model.safetensors or model.safetensors.index.json; save the model as safetensors",
            folder.display()
        )
    }
    let name = |value: &Value| match value
        .as_str()
        .filter(|&name| Path::new(name).file_name().is_some_and(|file| file == name))
    {
        Some(name) => Ok(name.to_owned()),
        None => bail!(
            "{}: {value} is not the name of a file in the same folder",
            index.display()
        ),
    };
    match read_json(&index)?["weight_map"].as_object() {
        Some(map) => map.values().map(name).collect(),
        None => bail!("{}: `weight_map` is missing", index.display()),
    }
}

impl Folder {
    pub(crate) fn open(path: &Path, config: Value) -> Result<Self> {
        let quantization = Some(&config["quantization_config"]).filter(|value| !value.is_null());
        let packed = quantization
            .map(compressed::scheme)
            .transpose()
            .in_file(&path.join("config.json"))?;
        let shards = shard_names(path)?
            .iter()
            .map(|name| Container::open(&path.join(name)))
            .collect::<Result<Vec<_>>>()?;
        let names = shards.iter().enumerate().flat_map(|(i, shard)| {
            shard
                .header
                .offset_keys()
                .into_iter()
                .map(move |name| (name, i))
        });
        Ok(Self {
            path: path.to_owned(),
            config,
            packed,
            index: names.collect(),
            shards,
        })
    }

    fn shard(&self, name: &str) -> Result<&Container> {
        match self.index.get(name) {
            Some(&shard) => Ok(&self.shards[shard]),
            None => bail!("it has no tensor `{name}`, which its config.json calls for"),
        }
    }

    /// The dtype of a float tensor that must have this shape.
    pub(crate) fn float_dtype(&self, name: &str, shape: &[usize]) -> Result<DType> {
        let shard = self.shard(name)?;
        match DType::try_from(shard.info(name)?.dtype) {
            Ok(dtype @ (DType::F32 | DType::F16 | DType::BF16)) => {
                shard.expect(name, dtype, shape).map(|()| dtype)
            }
            _ => bail!(
                "`{name}` is {:?}; only F32, F16 and BF16 are supported",
                shard.info(name)?.dtype
            ),
        }
    }

    /// Checks the dtypes and shapes of what stores a tensor, and returns its names.
    pub(crate) fn check(&self, spec: &Spec) -> Result<Vec<String>> {
        let Some(scheme) = self.packed.filter(|_| spec.is_quantized()) else {
            return self
                .float_dtype(&spec.name, &spec.shape)
                .map(|_| vec![spec.name.clone()]);
        };
        let (run, [rows, columns]) = (
            scheme.for_weight(&spec.shape)?.1,
            [spec.shape[0], spec.shape[1]],
        );
        let names = ["packed", "scale", "shape"].map(|part| format!("{}_{part}", spec.name));
        self.shard(&names[0])?.expect(
            &names[0],
            DType::I32,
            &[rows, compressed::words(columns, scheme.bits)],
        )?;
        self.float_dtype(&names[1], &[rows, columns / run])?;
        Ok(names.into())
    }

    pub(crate) fn bytes(&self, name: &str) -> Result<Vec<u8>> {
        self.shard(name)?.bytes(name)
    }

    /// Some rows of a tensor, as `f32`.
    pub(crate) fn rows(&self, spec: &Spec, rows: Range<usize>) -> Result<Tensor> {
        let Some(scheme) = self.packed.filter(|_| spec.is_quantized()) else {
            return self.float_rows(&spec.name, rows);
        };
        let steps = compressed::unpack(
            &self.bytes(&format!("{}_packed", spec.name))?,
            spec.shape[1],
            scheme.bits,
        );
        let scales = to_vec(&self.float_rows(&format!("{}_scale", spec.name), 0..spec.shape[0])?)?;
        Codes {
            scheme,
            shape: spec.shape.clone(),
            steps,
            scales,
            zeros: None,
        }
        .dequantize(&Device::Cpu)?
        .narrow(0, rows.start, rows.len())
    }

    fn float_rows(&self, name: &str, rows: Range<usize>) -> Result<Tensor> {
        let shard = self.shard(name)?;
        let mut shape = shard.info(name)?.shape.clone();
        let dtype = self.float_dtype(name, &shape)?;
        let row = shape[1..].iter().product::<usize>() * dtype.size_in_bytes();
        shape[0] = rows.len();
        Tensor::from_raw_buffer(
            &shard.part(name, rows.start * row..rows.end * row)?,
            dtype,
            &shape,
            &Device::Cpu,
        )?
        .to_dtype(DType::F32)
    }
}
