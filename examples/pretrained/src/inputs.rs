//! What `prepare.py` fetches and makes, and the cache beside it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const CPU: &Device = &Device::Cpu;

/// A model's files, its samples, and the tests that it is scored on.
#[derive(Deserialize)]
pub struct Inputs {
    /// The folder of the model's files.
    pub model: PathBuf,
    /// Sentences, or a caption for each row of the array `samples`.
    pub samples: Vec<String>,
    /// The same, from other sources.
    pub tests: Vec<String>,
    /// The names of a classifier's outputs.
    pub classes: Vec<String>,
    /// The folder of the arrays and the cache.
    #[serde(skip)]
    pub folder: PathBuf,
    /// A hash of the model's revision, the samples and the tests.
    digest: String,
}

fn read_json<T: DeserializeOwned>(file: &Path) -> Result<T> {
    let parse = || anyhow::Ok(serde_json::from_slice(&std::fs::read(file)?)?);
    parse().with_context(|| format!("cannot read {}", file.display()))
}

impl Inputs {
    /// Runs `prepare.py`, which does only what is missing.
    pub fn prepare(id: &str, kind: &str, text: Option<&Path>) -> Result<Self> {
        let example = Path::new(env!("CARGO_MANIFEST_DIR"));
        let mut command = Command::new("python3");
        command.arg(example.join("prepare.py")).args([kind, id]);
        command.arg(example.join("../../target/pretrained"));
        if let Some(text) = text {
            command.arg("--text").arg(text);
        }
        let output = command.stderr(Stdio::inherit()).output();
        let output = output.context("cannot run python3; install Python 3.10 or later")?;
        ensure!(output.status.success(), "{id} could not be set up");
        let folder = PathBuf::from(String::from_utf8(output.stdout)?.trim_end());
        let inputs = read_json(&folder.join("inputs.json"))?;
        Ok(Self { folder, ..inputs })
    }

    /// The model's configuration.
    pub fn config<T: DeserializeOwned>(&self) -> Result<T> {
        read_json(&self.model.join("config.json"))
    }

    /// The model's float weights, which are read as they are asked for.
    pub fn weights(&self) -> Result<VarBuilder<'static>> {
        let file = self.model.join("model.safetensors");
        // SAFETY: the Hub's client never writes to a file that is in its cache.
        unsafe { VarBuilder::from_mmaped_safetensors(&[&file], DType::F32, CPU) }
            .with_context(|| format!("cannot read {}; delete it", file.display()))
    }

    /// The array `samples` or `tests`, in batches of `rows`.
    pub fn batches(&self, name: &str, rows: usize) -> Result<Vec<Tensor>> {
        let array = Tensor::read_npy(self.folder.join(format!("{name}.npy")))
            .with_context(|| format!("{} is damaged; delete it", self.folder.display()))?;
        Ok(array.chunk(array.dim(0)?.div_ceil(rows), 0)?)
    }

    /// What `make` gives, kept for as long as the inputs and `key` stay the same.
    pub fn cached<T: Serialize + DeserializeOwned>(
        &self,
        name: &str,
        key: impl Hash,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let mut hasher = DefaultHasher::new();
        (&self.digest, key).hash(&mut hasher);
        let file = format!("{name}-{:08x}.json", hasher.finish() as u32);
        let file = self.folder.join(file);
        read_json(&file).or_else(|_| {
            eprintln!(
                "making the {}, which later runs reuse",
                name.replace('-', " ")
            );
            let made = make()?;
            std::fs::write(&file, serde_json::to_vec(&made)?)
                .with_context(|| format!("cannot write {}", file.display()))?;
            Ok(made)
        })
    }
}
