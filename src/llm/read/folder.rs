//! A Hugging Face model folder.

use std::ops::Range;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Result, Tensor};
use serde_json::Value;

use super::hf_config;
use super::shards::Shards;
use super::text_file::read_json;
use crate::error::Locate;
use crate::export::compressed;
use crate::llm::model::architecture::Architecture;
use crate::llm::model::tensor_names::{HEAD, Spec};
use crate::ops::data::to_vec;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::Scheme;

#[derive(Debug)]
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) config: Value,
    /// The grid of the blocks' weights, if they are stored by compressed-tensors.
    pub(crate) packed: Option<Scheme>,
    pub(crate) shards: Shards,
}

impl Folder {
    /// The folder, and the model that transformers would make of it.
    pub(crate) fn open(path: &Path) -> Result<(Self, Architecture)> {
        let config_path = path.join("config.json");
        let config = read_json(&config_path)?;
        let mut architecture = hf_config::read(&config).in_file(&config_path)?;
        let quantization = Some(&config["quantization_config"]).filter(|value| !value.is_null());
        let packed = quantization
            .map(compressed::scheme)
            .transpose()
            .in_file(&config_path)?;
        let mut shards = Shards::open(path, &config)?;
        if architecture.tied {
            architecture.tied = shards
                .tie(&architecture.embedding().name, HEAD)
                .in_file(path)?;
        }
        Ok((
            Self {
                path: path.to_owned(),
                config,
                packed,
                shards,
            },
            architecture,
        ))
    }

    /// One of its JSON files, or null if it has none of that name.
    pub(crate) fn json(&self, name: &str) -> Result<Value> {
        let path = self.path.join(name);
        // A link whose target is gone counts as there, and is an error.
        match path.symlink_metadata() {
            Ok(_) => read_json(&path),
            Err(_) => Ok(Value::Null),
        }
    }

    /// Whether loaders make a bf16 model of it. They believe the config before the tensors.
    pub(crate) fn loads_as_bf16(&self, embedding: &Spec) -> Result<bool> {
        Ok(
            match self.config["dtype"]
                .as_str()
                .or(self.config["torch_dtype"].as_str())
            {
                Some("bfloat16") => true,
                Some("float16") => false,
                _ => self.shards.float_dtype(&embedding.name, &embedding.shape)? == DType::BF16,
            },
        )
    }

    /// Checks the dtypes and shapes of what stores a tensor, and returns its names.
    pub(crate) fn check(&self, spec: &Spec) -> Result<Vec<String>> {
        let Some(scheme) = self.packed.filter(|_| spec.is_block_matrix()) else {
            return self
                .shards
                .float_dtype(&spec.name, &spec.shape)
                .map(|_| vec![spec.name.clone()]);
        };
        let (run, [rows, columns]) = (
            scheme.for_weight(&spec.shape)?.1,
            [spec.shape[0], spec.shape[1]],
        );
        let names = ["packed", "scale", "shape"].map(|part| format!("{}_{part}", spec.name));
        self.shards.expect(
            &names[0],
            DType::I32,
            &[rows, compressed::words(columns, scheme.bits)],
        )?;
        self.shards.float_dtype(&names[1], &[rows, columns / run])?;
        Ok(names.into())
    }

    /// Some rows of a tensor, as `f32`.
    pub(crate) fn rows(&self, spec: &Spec, rows: Range<usize>) -> Result<Tensor> {
        let Some(scheme) = self.packed.filter(|_| spec.is_block_matrix()) else {
            return self.shards.rows(&spec.name, rows);
        };
        let steps = compressed::unpack(
            &self.shards.bytes(&format!("{}_packed", spec.name))?,
            spec.shape[1],
            scheme.bits,
        );
        let scales = to_vec(
            &self
                .shards
                .rows(&format!("{}_scale", spec.name), 0..spec.shape[0])?,
        )?;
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
}
