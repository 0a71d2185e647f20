//! A Hugging Face model folder.

use std::ops::Range;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Result, Tensor, bail};
use serde_json::Value;

use super::shards::{Naming, Shards};
use super::text_file::read_json;
use super::tower::TEXT_NAMES;
use super::version::check_version;
use crate::error::Locate;
use crate::export::compressed;
use crate::llm::family::description::{Description, Family, Tower};
use crate::llm::family::registry;
use crate::llm::model::storage::{Holding, Stored, Transform};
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
    if spec.hf.transform == Transform::Transposed
        || spec.experts.is_some() && spec.hf.holding != Holding::ByExpert
    {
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

/// The dtype of a tensor that is stored in float, whose shapes it checks.
fn float_dtype(shards: &Shards, spec: &TensorSpec) -> Result<DType> {
    let holders = spec.holders(&spec.hf.among(|name| shards.has(name)));
    let dtypes = holders
        .iter()
        .map(|(name, shape)| shards.float_dtype(name, shape))
        .collect::<Result<Vec<_>>>()?;
    // f32 holds them all, should experts differ.
    Ok(if dtypes.iter().all(|dtype| *dtype == dtypes[0]) {
        dtypes[0]
    } else {
        DType::F32
    })
}

impl Folder {
    /// The folder, and the model that transformers would make of it.
    pub(crate) fn open(path: &Path) -> Result<(Self, &'static Family, Description)> {
        let config_path = path.join("config.json");
        let config = read_json(&config_path)?;
        check_version(config["candle_qat_format_version"].as_f64()).in_file(&config_path)?;
        let (family, mut description) = registry::from_hf(&config, None).in_file(&config_path)?;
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
        let a = &description.architecture;
        let names = a.tensors().chain([&a.untied_head]).map(TensorSpec::name);
        let mut shards = Shards::open(
            path,
            &config,
            &Naming::new(family.base_prefix, family.with_tower.is_some(), names),
        )?;
        if let Some([_, start]) = family.draft {
            let places = shards.names().filter_map(|name| {
                name.strip_prefix(start)?
                    .split('.')
                    .next()?
                    .parse::<usize>()
                    .ok()
            });
            let drafts = places.max().map_or(0, |last| last.saturating_add(1));
            description = registry::from_hf(&config, Some(drafts)).in_file(path)?.1;
        }
        let a = &mut description.architecture;
        let is_float = |spec: &TensorSpec| float_dtype(&shards, spec).is_ok();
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

    /// A value of its config. Beside a tower, the text model's own serves where that has none.
    pub(crate) fn setting(&self, key: &str) -> &Value {
        Some(&self.config[key])
            .filter(|value| !value.is_null())
            .unwrap_or(&self.config["text_config"][key])
    }

    /// The model that it is, if that has a tower beside the text model of its `family`.
    pub(crate) fn tower(&self, family: &'static Family) -> Option<&'static Tower> {
        family
            .with_tower
            .as_ref()
            .filter(|tower| self.config["model_type"] == tower.model_type)
    }

    /// The name that a tensor of the text model has beside this folder's tower.
    pub(crate) fn beside_tower(&self, name: &str, embedding: &TensorSpec) -> Result<String> {
        let stored = self.shards.info(embedding.name())?.0;
        let [body, head] = TEXT_NAMES[usize::from(stored.starts_with(TEXT_NAMES[1][1]))];
        Ok(match name.strip_prefix("model.") {
            Some(rest) => format!("{body}{rest}"),
            None if name.starts_with("lm_head") => format!("{head}{name}"),
            None => name.to_owned(),
        })
    }

    pub(super) fn stored(&self, spec: &TensorSpec) -> Stored {
        spec.hf.among(|name| self.shards.has(name))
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
            match self
                .setting("dtype")
                .as_str()
                .or(self.setting("torch_dtype").as_str())
            {
                Some("bfloat16") => true,
                Some("float16") => false,
                _ => self.float_dtype(embedding)? == DType::BF16,
            },
        )
    }

    /// The grid of a tensor that is stored by compressed-tensors.
    pub(crate) fn scheme(&self, spec: &TensorSpec) -> Option<Scheme> {
        self.packed
            .filter(|_| spec.is_block_matrix() && !self.shards.has(&self.stored(spec).name_of(0)))
    }

    /// The dtype of any other tensor, whose shape it checks.
    pub(crate) fn float_dtype(&self, spec: &TensorSpec) -> Result<DType> {
        float_dtype(&self.shards, spec)
    }

    /// Checks the dtypes and shapes of what stores a tensor, and returns its names.
    pub(crate) fn check(&self, spec: &TensorSpec) -> Result<Vec<String>> {
        if spec.role == Role::Head && !self.shards.names().any(|name| name.ends_with(spec.name())) {
            bail!(
                "it has no tensor `{}`, which its config.json calls for; if the embedding serves as the head, set `tie_word_embeddings` to true",
                spec.name()
            )
        }
        let holders = spec.holders(&self.stored(spec));
        let Some(scheme) = self.scheme(spec) else {
            return self
                .float_dtype(spec)
                .map(|_| holders.into_iter().map(|(name, _)| name).collect());
        };
        require_packable(spec)?;
        let (group_size, columns, mut all) = (
            scheme.for_weight(&spec.shape)?.1,
            spec.columns(),
            Vec::new(),
        );
        for (name, shape) in holders {
            let names = ["packed", "scale", "shape"].map(|part| format!("{name}_{part}"));
            self.shards.expect(
                &names[0],
                DType::I32,
                &[shape[0], compressed::words(columns, scheme.bits)],
            )?;
            self.shards
                .float_dtype(&names[1], &[shape[0], columns / group_size])?;
            all.extend(names);
        }
        Ok(all)
    }

    /// Some values, in `f32`, of the tensor of this `name`, which holds `spec` or one expert's part of it.
    pub(super) fn values(
        &self,
        spec: &TensorSpec,
        name: &str,
        range: Range<usize>,
    ) -> Result<Tensor> {
        let Some(scheme) = self.scheme(spec) else {
            return self.shards.values(name, range);
        };
        let (steps, columns) = (
            self.shards.bytes(&format!("{name}_packed"))?,
            spec.columns(),
        );
        let steps = compressed::unpack(&steps, columns, scheme.bits);
        let scales = to_vec(&self.shards.values(
            &format!("{name}_scale"),
            0..steps.len() / scheme.for_weight(&spec.shape)?.1,
        )?)?;
        let codes = Codes {
            scheme,
            shape: vec![steps.len() / columns, columns],
            steps,
            scales,
            zeros: None,
            fine: None,
        };
        codes
            .dequantize(&Device::Cpu)?
            .flatten_all()?
            .narrow(0, range.start, range.len())
    }
}
