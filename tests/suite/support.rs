//! Small models and assertions.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::process::Command;

use candle_core::{DType, Device, Module, Result, Tensor, Var};
use candle_nn::{Init, VarBuilder, VarMap};
use candle_qat::nn::Linear;
use candle_qat::{Config, Qat, Trainer, Weight, seeded_var_builder};
use serde_json::Value;

pub const CPU: &Device = &Device::Cpu;

pub fn random(shape: &[usize], seed: u64) -> Tensor {
    seeded_var_builder(seed, CPU)
        .get_with_hints(
            shape,
            "x",
            Init::Randn {
                mean: 0.0,
                stdev: 1.0,
            },
        )
        .unwrap()
}

pub fn flat(tensor: &Tensor) -> Vec<f64> {
    tensor
        .to_dtype(DType::F64)
        .unwrap()
        .flatten_all()
        .unwrap()
        .to_vec1()
        .unwrap()
}

pub fn bits(tensor: &Tensor) -> Vec<u64> {
    flat(tensor).into_iter().map(f64::to_bits).collect()
}

/// The norm of the difference over the norm of what is expected.
pub fn relative_error(found: &Tensor, expected: &Tensor) -> f64 {
    let pairs = flat(found).into_iter().zip(flat(expected));
    let [error, size] = pairs.fold([0.0; 2], |[error, size], (a, b)| {
        [error + (a - b).powi(2), size + b * b]
    });
    (error / size).sqrt()
}

#[track_caller]
pub fn assert_near(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (i, (a, b)) in found.iter().zip(expected).enumerate() {
        assert!((a - b).abs() <= tolerance, "element {i} is {a}, not {b}");
    }
}

/// Asserts a failure whose message has all of `words`.
#[track_caller]
pub fn assert_refused<T, E: Display>(outcome: std::result::Result<T, E>, words: &[&str]) {
    let Err(error) = outcome else {
        panic!("no error; expected {words:?}")
    };
    let message = format!("{error:#}");
    assert!(
        words.iter().all(|word| message.contains(word)),
        "{message:?} lacks one of {words:?}"
    );
}

pub fn builder<const N: usize>(tensors: [(&str, Tensor); N]) -> VarBuilder<'static> {
    let dtype = tensors[0].1.dtype();
    VarBuilder::from_tensors(
        tensors
            .map(|(name, tensor)| (name.to_owned(), tensor))
            .into(),
        dtype,
        CPU,
    )
}

/// A model that is one weight, `layer.weight`.
pub fn lone_weight(config: Config, values: &Tensor) -> Result<(Weight, Qat)> {
    Qat::prepare(
        config,
        builder([("layer.weight", values.clone())]),
        |qat, vb| qat.weight(values.shape(), "weight", Init::Const(0.0), &vb.pp("layer")),
    )
}

pub fn load_lone_weight(path: &Path, like: &Tensor) -> Result<Tensor> {
    Qat::load(path, CPU, |qat, vb| {
        qat.weight(like.shape(), "weight", Init::Const(0.0), &vb.pp("layer"))
    })?
    .0
    .tensor()
}

/// 16 inputs, 32 hidden units and 4 outputs.
pub struct Net(Linear, Linear);

impl Net {
    pub fn new(qat: &Qat, vb: VarBuilder) -> Result<Self> {
        Ok(Self(
            qat.linear(16, 32, vb.pp("first"))?,
            qat.linear(32, 4, vb.pp("second"))?,
        ))
    }

    pub fn fresh(config: &Config, seed: u64) -> Result<(Self, Qat)> {
        Qat::prepare(config.clone(), seeded_var_builder(seed, CPU), Self::new)
    }

    /// A map that holds the tensors of [`fresh`](Self::fresh), in place of random ones.
    pub fn map(seed: u64) -> Result<VarMap> {
        let map = VarMap::new();
        for (name, tensor) in Self::fresh(&Config::float(), seed)?.1.tensors()? {
            map.data()
                .lock()
                .unwrap()
                .insert(name, Var::from_tensor(&tensor)?);
        }
        Ok(map)
    }

    pub fn calibrated(config: &Config, seed: u64) -> Result<(Self, Qat)> {
        let (net, qat) = Self::fresh(config, seed)?;
        qat.calibrate(|| net.forward(&random(&[64, 16], 7)).map(drop))?;
        Ok((net, qat))
    }

    /// The error on a batch that depends only on `step`, against a fixed linear map.
    pub fn loss(&self, step: usize) -> Result<Tensor> {
        let x = random(&[32, 16], 1000 + step as u64);
        candle_nn::loss::mse(
            &self.forward(&x)?,
            &(x.matmul(&random(&[16, 4], 5))? * 0.25)?,
        )
    }

    pub fn train(&self, trainer: &mut Trainer, until: usize) -> Result<()> {
        (trainer.steps_done()..until).try_for_each(|step| trainer.step(&self.loss(step)?))
    }

    /// The hard model's outputs on fixed inputs.
    pub fn outputs(&self, qat: &Qat) -> Tensor {
        qat.evaluate(|| self.forward(&random(&[8, 16], 3))).unwrap()
    }
}

impl Module for Net {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        x.apply(&self.0)?.relu()?.apply(&self.1)
    }
}

/// A file name in a folder that lasts as long as the first value.
pub fn scratch(name: &str) -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    (folder, path)
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn tensors_in(path: &Path) -> HashMap<String, Tensor> {
    candle_core::safetensors::load(path, CPU).unwrap()
}

/// A safetensors file with its header changed.
pub fn with_header(file: &[u8], change: impl FnOnce(&mut Value)) -> Vec<u8> {
    let end = 8 + u64::from_le_bytes(file[..8].try_into().unwrap()) as usize;
    let mut header: Value = serde_json::from_slice(&file[8..end]).unwrap();
    change(&mut header);
    let header = header.to_string().into_bytes();
    [
        &(header.len() as u64).to_le_bytes(),
        &header[..],
        &file[end..],
    ]
    .concat()
}

/// One of this crate's files with its description changed.
pub fn with_manifest(file: &[u8], change: impl FnOnce(&mut Value)) -> Vec<u8> {
    with_header(file, |header| {
        let mut manifest: Value =
            serde_json::from_str(header["__metadata__"]["candle_qat"].as_str().unwrap()).unwrap();
        change(&mut manifest);
        header["__metadata__"]["candle_qat"] = manifest.to_string().into();
    })
}

/// Runs one test of this binary again, in a process where [`child_path`] gives `path`.
pub fn child(test: &str, path: &Path) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--exact", test])
        .env("SUITE_CHILD_PATH", path)
        .stdout(std::process::Stdio::null());
    command
}

pub fn child_path() -> Option<PathBuf> {
    std::env::var_os("SUITE_CHILD_PATH").map(PathBuf::from)
}
