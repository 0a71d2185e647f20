//! A folder's safetensors files, as one set of tensors under their usual names.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use candle_core::{DType, Device, Result, Tensor, bail};
use safetensors::tensor::TensorInfo;
use serde_json::Value;

use super::file_kind::FileKind;
use super::model_path::{entries, has_ending, other_weights};
use super::text_file::read_json;
use super::tower;
use crate::error::Locate;
use crate::export::container::Container;

/// Values of each of two tensors that are compared at once.
const COMPARED: usize = 1 << 20;

/// A tensor's file, and its name in there.
type Place = (usize, String);

#[derive(Debug)]
pub(crate) struct Shards {
    files: Vec<Container>,
    places: BTreeMap<String, Place>,
}

/// The path that a JSON value names, which must stay within the folder.
fn within(folder: &Path, name: &Value) -> Result<PathBuf> {
    let is_inner = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    match name.as_str().map(Path::new) {
        Some(path) if path.components().all(is_inner) => Ok(folder.join(path)),
        _ => bail!("{name} is not the name of a file in the same folder"),
    }
}

fn indexed(folder: &Path, index: &Path) -> Result<BTreeSet<PathBuf>> {
    match read_json(index)?["weight_map"].as_object() {
        Some(map) => map
            .values()
            .map(|name| within(folder, name).in_file(index))
            .collect(),
        None => bail!("{}: `weight_map` is missing", index.display()),
    }
}

/// Every file that transformers or vLLM would load.
fn paths(folder: &Path, config: &Value) -> Result<BTreeSet<PathBuf>> {
    if let Some(name) = config
        .get("transformers_weights")
        .filter(|name| !name.is_null())
    {
        let path = within(folder, name).at("`transformers_weights`");
        let path = path.in_file(&folder.join("config.json"))?;
        return match has_ending(&path, &["json"]) {
            true => indexed(folder, &path),
            false => Ok([path].into()),
        };
    }
    let [single, index] =
        ["model.safetensors", "model.safetensors.index.json"].map(|name| folder.join(name));
    if single.exists() {
        // transformers takes this file and vLLM the index, so the two must agree, unless the index
        // has outlived its shards.
        let shards = indexed(folder, &index).ok();
        let whole = shards.filter(|shards| shards.iter().all(|shard| shard.exists()));
        return Ok(whole.into_iter().flatten().chain([single]).collect());
    }
    if index.exists() {
        return indexed(folder, &index);
    }
    let mut loose = entries(folder);
    loose.retain(|path| has_ending(path, &["safetensors"]));
    if loose.is_empty() {
        bail!(
            "{}: it has no model.safetensors or model.safetensors.index.json; {}",
            folder.display(),
            other_weights(folder).unwrap_or_else(|| "download the weights too".into())
        )
    }
    Ok(loose.into_iter().collect())
}

fn open_shard(path: &Path) -> Result<Container> {
    Container::open(path).or_else(|error| match FileKind::at(path) {
        _ if !path.exists() => bail!("{}: it is missing; download it too", path.display()),
        None | Some(FileKind::Safetensors) => Err(error),
        Some(kind) => bail!("{}: {}", path.display(), kind.instead_of_weights()),
    })
}

/// Gives a stored tensor the name that a model's description has for it. transformers adds or drops
/// the prefix of the base model as needed.
pub(crate) struct Naming<'a> {
    prefix: &'a str,
    /// Whether names may be those beside a tower.
    may_have_tower: bool,
    /// For the first part of each name after that prefix, whether it has the prefix.
    roots: BTreeMap<&'a str, bool>,
}

fn root(name: &str) -> &str {
    name.split_once('.').map_or(name, |(root, _)| root)
}

impl<'a> Naming<'a> {
    pub(crate) fn new(
        prefix: &'a str,
        may_have_tower: bool,
        names: impl Iterator<Item = &'a str>,
    ) -> Self {
        let entry = |name: &'a str| match name.strip_prefix(prefix) {
            Some(bare) => (root(bare), true),
            None => (root(name), false),
        };
        Self {
            prefix,
            may_have_tower,
            roots: names.map(entry).collect(),
        }
    }

    fn usual(&self, stored: &str) -> String {
        let stored = &if self.may_have_tower {
            tower::as_in_text_model(stored)
        } else {
            stored.to_owned()
        };
        let bare = stored.strip_prefix(self.prefix).unwrap_or(stored);
        match self.roots.get(root(bare)) {
            Some(true) => format!("{}{bare}", self.prefix),
            Some(false) => bare.to_owned(),
            None => stored.to_owned(),
        }
    }
}

/// The dtype of a tensor, if it is one that weights are read in.
fn float_dtype(info: &TensorInfo) -> Option<DType> {
    let dtype = DType::try_from(info.dtype).ok();
    dtype.filter(|dtype| matches!(dtype, DType::F32 | DType::F16 | DType::BF16))
}

impl Shards {
    pub(crate) fn open(folder: &Path, config: &Value, naming: &Naming) -> Result<Self> {
        let paths = Vec::from_iter(paths(folder, config)?);
        let mut shards = Self {
            files: paths
                .iter()
                .map(|path| open_shard(path))
                .collect::<Result<_>>()?,
            places: BTreeMap::new(),
        };
        for file in 0..paths.len() {
            for stored in shards.files[file].header.offset_keys() {
                let (name, place) = (naming.usual(&stored), (file, stored));
                if let Some(first) = shards.places.get(&name)
                    && !shards.agree([first, &place]).in_file(folder)?
                {
                    bail!(
                        "`{name}` is stored twice with different values, as `{}` in {} and as `{}` in {}, and loaders differ on which counts; remove the stale copy",
                        first.1,
                        paths[first.0].display(),
                        place.1,
                        paths[file].display()
                    )
                }
                shards.places.entry(name).or_insert(place);
            }
        }
        Ok(shards)
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &String> {
        self.places.keys()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.places.contains_key(name)
    }

    /// The name that its file has for a tensor, and its type and shape.
    pub(crate) fn info(&self, name: &str) -> Result<(&str, &TensorInfo)> {
        let (file, stored) = self.place(name)?;
        Ok((stored, self.files[*file].info(stored)?))
    }

    /// Follows transformers for two tensors that a config calls one: either serves for both, but
    /// two that differ stay apart. Returns whether they are one, which is then under `kept`.
    pub(crate) fn tie(&mut self, kept: &str, other: &str) -> Result<bool> {
        if let (Some(first), Some(second)) = (self.places.get(kept), self.places.get(other))
            && !self.agree([first, second])?
        {
            return Ok(false);
        }
        if let Some(place) = self.places.remove(other) {
            self.places.entry(kept.to_owned()).or_insert(place);
        }
        Ok(true)
    }

    /// Whether two tensors hold the same values, in whichever float types.
    fn agree(&self, places: [&Place; 2]) -> Result<bool> {
        let [a, b] = places.map(|(file, name)| self.files[*file].info(name));
        let (a, b) = (a?, b?);
        if a.shape != b.shape {
            return Ok(false);
        }
        if float_dtype(a).and(float_dtype(b)).is_none() {
            let [first, second] = places.map(|(file, name)| self.files[*file].bytes(name));
            return Ok(a.dtype == b.dtype && first? == second?);
        }
        let count = a.shape.iter().product();
        for start in (0..count).step_by(COMPARED) {
            let range = start..(start + COMPARED).min(count);
            let [a, b] = places.map(|place| self.values_at(place, range.clone())?.to_vec1::<f32>());
            // A NaN is refused as such when it is read.
            if !a?
                .iter()
                .zip(&b?)
                .all(|(a, b)| a == b || a.is_nan() && b.is_nan())
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn place(&self, name: &str) -> Result<&Place> {
        if let Some(place) = self.places.get(name) {
            return Ok(place);
        }
        let remedy = match self.names().find_map(|stored| stored.strip_suffix(name)) {
            Some(prefix) => format!(
                "its names start with `{prefix:.80}`, so save the model again without its wrapper"
            ),

            None => {
                "check that the weights are whole, and that transformers saved them for this config"
                    .into()
            }
        };
        bail!("it has no tensor `{name}`, which its config.json calls for; {remedy}")
    }

    fn float_dtype_at(&self, (file, name): &Place) -> Result<DType> {
        let info = self.files[*file].info(name)?;
        match float_dtype(info) {
            Some(dtype) => Ok(dtype),
            None => bail!(
                "`{name}` is {:?}; start from the model in F32, F16 or BF16",
                info.dtype
            ),
        }
    }

    fn values_at(&self, place: &Place, range: Range<usize>) -> Result<Tensor> {
        let dtype = self.float_dtype_at(place)?;
        let size = dtype.size_in_bytes();
        let bytes = self.files[place.0].part(&place.1, range.start * size..range.end * size)?;
        Tensor::from_raw_buffer(&bytes, dtype, &[range.len()], &Device::Cpu)?.to_dtype(DType::F32)
    }

    /// Refuses a tensor of another dtype or shape.
    pub(crate) fn expect(&self, name: &str, dtype: DType, shape: &[usize]) -> Result<()> {
        let (file, stored) = self.place(name)?;
        self.files[*file].expect(stored, dtype, shape)
    }

    /// The dtype of a float tensor that must have this shape.
    pub(crate) fn float_dtype(&self, name: &str, shape: &[usize]) -> Result<DType> {
        let dtype = self.float_dtype_at(self.place(name)?)?;
        self.expect(name, dtype, shape).map(|()| dtype)
    }

    pub(crate) fn bytes(&self, name: &str) -> Result<Vec<u8>> {
        let (file, stored) = self.place(name)?;
        self.files[*file].bytes(stored)
    }

    /// The bytes of some values of a float tensor.
    pub(crate) fn bytes_at(&self, name: &str, range: Range<usize>) -> Result<Vec<u8>> {
        let place = self.place(name)?;
        let size = self.float_dtype_at(place)?.size_in_bytes();
        self.files[place.0].part(&place.1, range.start * size..range.end * size)
    }

    /// The same as `f32`.
    pub(crate) fn values(&self, name: &str, range: Range<usize>) -> Result<Tensor> {
        self.values_at(self.place(name)?, range)
    }
}
