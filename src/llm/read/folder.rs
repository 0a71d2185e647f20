//! A Hugging Face model folder.

use std::ops::Range;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Result, Tensor, bail};
use serde_json::Value;

use super::shards::{Naming, Shards};
use super::text_file::read_json;
use super::version::check_version;
use crate::error::Locate;
use crate::export::compressed;
use crate::llm::family::description::{Description, Family};
use crate::llm::family::registry;
use crate::llm::model::storage::Transform;
use crate::llm::model::tensors::{Role, TensorSpec};
use crate::ops::data::to_vec;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::Scheme;

#[derive(Debug)]
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) config: Value,
    /// The grid of the blocks' weights, if they are stored by compressed-tensors.
    packed: Option<Scheme>,
    pub(crate) shards: Shards,
}

/// Refuses a matrix that a folder does not store as a linear layer's, which is all that compressed-tensors packs.
pub(crate) fn require_packable(spec: &TensorSpec) -> Result<()> {
    if spec.hf.transform != Transform::None {
        bail!(
            "`{}` is not the weight of a plain linear layer in transformers, so compressed-tensors cannot hold it; this model takes only the GGUF formats",
            spec.name()
        )
    }
    Ok(())
}

/// Whether a `quantization_config` says only how weights are stored. Tools that merge an adapter
/// leave such a one beside float weights.
fn only_describes_storage(quantization: &Value) -> bool {
    match quantization["quant_method"].as_str() {
        Some(method) => [
            "bitsandbytes",
            "gptq",
            "awq",
            "auto-round",
            "eetq",
            "fp8",
            "hqq",
            "quanto",
            "torchao",
        ]
        .contains(&method),
        None => ["load_in_4bit", "load_in_8bit"]
            .iter()
            .any(|key| quantization[key].is_boolean()),
    }
}

impl Folder {
    /// The folder, and the model that transformers would make of it.
    pub(crate) fn open(path: &Path) -> Result<(Self, &'static Family, Description)> {
        let config_path = path.join("config.json");
        let config = read_json(&config_path)?;
        check_version(config["candle_qat_format_version"].as_f64()).in_file(&config_path)?;
        let (family, mut description) = registry::from_hf(&config).in_file(&config_path)?;
        let quantization = Some(&config["quantization_config"]).filter(|value| !value.is_null());
        let packed = quantization
            .map(compressed::scheme)
            .transpose()
            .in_file(&config_path);
        let may_be_left_over = quantization.is_some_and(only_describes_storage);
        let packed = if may_be_left_over {
            packed
        } else {
            Ok(packed?)
        };
        let a = &mut description.architecture;
        let names = a.tensors().chain([&a.untied_head]).map(TensorSpec::name);
        let mut shards = Shards::open(path, &config, &Naming::new(family.base_prefix, names))?;
        let is_float = |spec: &TensorSpec| {
            shards
                .float_dtype(spec.name(), &spec.hf.transform.shape(&spec.shape))
                .is_ok()
        };
        let packed = match may_be_left_over
            && a.tensors()
                .filter(|spec| spec.is_block_matrix())
                .all(is_float)
        {
            true => None,
            false => packed?,
        };
        if a.tied {
            a.tied = shards
                .tie(a.embedding.name(), a.untied_head.name())
                .in_file(path)?;
        }
        Ok((
            Self {
                path: path.to_owned(),
                config,
                packed,
                shards,
            },
            family,
            description,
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
    pub(crate) fn loads_as_bf16(&self, embedding: &TensorSpec) -> Result<bool> {
        Ok(
            match self.config["dtype"]
                .as_str()
                .or(self.config["torch_dtype"].as_str())
            {
                Some("bfloat16") => true,
                Some("float16") => false,
                _ => self.float_dtype(embedding)? == DType::BF16,
            },
        )
    }

    /// The grid of a tensor that is stored by compressed-tensors.
    pub(crate) fn scheme(&self, spec: &TensorSpec) -> Option<Scheme> {
        self.packed.filter(|_| spec.is_block_matrix())
    }

    /// The dtype of any other tensor, whose shape it checks.
    pub(crate) fn float_dtype(&self, spec: &TensorSpec) -> Result<DType> {
        self.shards
            .float_dtype(spec.name(), &spec.hf.transform.shape(&spec.shape))
    }

    /// Checks the dtypes and shapes of what stores a tensor, and returns its names.
    pub(crate) fn check(&self, spec: &TensorSpec) -> Result<Vec<String>> {
        if spec.role == Role::Head && !self.shards.names().any(|name| name.ends_with(spec.name())) {
            bail!(
                "it has no tensor `{}`, which its config.json calls for; if the embedding serves as the head, set `tie_word_embeddings` to true",
                spec.name()
            )
        }
        let Some(scheme) = self.scheme(spec) else {
            return self.float_dtype(spec).map(|_| vec![spec.name().to_owned()]);
        };
        require_packable(spec)?;
        let (group_size, [rows, columns]) = (
            scheme.for_weight(&spec.shape)?.1,
            [spec.shape[0], spec.columns()],
        );
        let names = ["packed", "scale", "shape"].map(|part| format!("{}_{part}", spec.name()));
        self.shards.expect(
            &names[0],
            DType::I32,
            &[rows, compressed::words(columns, scheme.bits)],
        )?;
        self.shards
            .float_dtype(&names[1], &[rows, columns / group_size])?;
        Ok(names.into())
    }

    /// Some rows of a tensor as it is stored, in `f32`.
    pub(crate) fn rows(&self, spec: &TensorSpec, rows: Range<usize>) -> Result<Tensor> {
        let Some(scheme) = self.scheme(spec) else {
            return self.shards.rows(spec.name(), rows);
        };
        let steps = compressed::unpack(
            &self.shards.bytes(&format!("{}_packed", spec.name()))?,
            spec.columns(),
            scheme.bits,
        );
        let scales = to_vec(
            &self
                .shards
                .rows(&format!("{}_scale", spec.name()), 0..spec.shape[0])?,
        )?;
        Codes {
            scheme,
            shape: spec.shape.clone(),
            steps,
            scales,
            zeros: None,
            fine: None,
        }
        .dequantize(&Device::Cpu)?
        .narrow(0, rows.start, rows.len())
    }
}
