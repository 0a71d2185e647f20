//! Reads and changes the tiny models' files, with candle's own GGUF code.

use std::fs::File;

use candle_core::quantized::gguf_file::{self, Value as Entry};

use super::*;

pub type Tensors = HashMap<String, Tensor>;

impl Tiny {
    pub fn write(&self, name: &str, content: impl ToString) {
        let path = self.path.join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content.to_string()).unwrap();
    }

    /// Removes model.safetensors, and returns what it held.
    pub fn take_tensors(&self) -> Tensors {
        let path = self.path.join("model.safetensors");
        let tensors = tensors_in(&path);
        std::fs::remove_file(path).unwrap();
        tensors
    }

    pub fn save(&self, name: &str, tensors: &Tensors) {
        candle_core::safetensors::save(tensors, self.path.join(name)).unwrap();
    }

    pub fn edit_tensors(&self, change: impl FnOnce(&mut Tensors)) {
        let mut tensors = self.take_tensors();
        change(&mut tensors);
        self.save("model.safetensors", &tensors);
    }

    pub fn gguf(&self) -> PathBuf {
        self.quantize(&nearest(Format::Q8_0), "model.gguf").unwrap()
    }
}

/// Rounds a model to 8 bits, as a folder or as a GGUF file of this name beside it.
pub fn convert(model: &Path, name: &str) -> Result<PathBuf> {
    let format = match name.ends_with(".gguf") {
        true => Format::Q8_0,
        false => Format::Int {
            bits: 8,
            group_size: 32,
        },
    };
    let out = model.with_file_name(name);
    nearest(format).run(&Model::open(model, CPU)?, &Text::new(""), &out, |_| {})?;
    Ok(out)
}

pub fn json_in(folder: &Path, name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(folder.join(name)).unwrap()).unwrap()
}

fn as_json(entry: &Entry) -> Value {
    match entry {
        Entry::U32(number) => json!(number),
        Entry::I32(number) => json!(number),
        Entry::F32(number) => json!(number),
        Entry::Bool(flag) => json!(flag),
        Entry::String(text) => json!(text),
        Entry::Array(items) => items.iter().map(as_json).collect(),
        other => panic!("{other:?}"),
    }
}

/// A GGUF file's metadata, without the prefix `tokenizer.ggml.`.
pub fn metadata(path: &Path) -> Value {
    let content = gguf_file::Content::read(&mut File::open(path).unwrap()).unwrap();
    let entry = |(key, value): (&String, _)| (key.replace("tokenizer.ggml.", ""), as_json(value));
    content.metadata.iter().map(entry).collect()
}

pub fn text(value: &str) -> Option<Entry> {
    Some(Entry::String(value.to_owned()))
}

/// Sets or removes keys of a GGUF file.
pub fn edit_gguf(path: &Path, changes: &[(&str, Option<Entry>)]) {
    let mut file = File::open(path).unwrap();
    let mut content = gguf_file::Content::read(&mut file).unwrap();
    for (key, value) in changes {
        content.metadata.remove(*key);
        content
            .metadata
            .extend(value.clone().map(|value| (key.to_string(), value)));
    }
    let names = content.tensor_infos.keys();
    let tensors: Vec<_> = names
        .map(|name| (name, content.tensor(&mut file, name, CPU).unwrap()))
        .collect();
    gguf_file::write(
        &mut File::create(path).unwrap(),
        &Vec::from_iter(
            content
                .metadata
                .iter()
                .map(|(key, value)| (key.as_str(), value)),
        ),
        &Vec::from_iter(tensors.iter().map(|(name, tensor)| (name.as_str(), tensor))),
    )
    .unwrap();
}

#[track_caller]
pub fn assert_holds(found: &Value, wanted: Value) {
    for (key, value) in wanted.as_object().unwrap() {
        assert_eq!(&found[key], value, "{key}");
    }
}

/// A model that transformers saved, with a tokenizer.
pub fn fixture(family: &str) -> (Tiny, Tensors) {
    let (tiny, folder) = (
        Tiny::new("llama"),
        in_repository("tests/fixtures/transformers").join(family),
    );
    tiny.take_tensors();
    for entry in folder.read_dir().unwrap().flatten() {
        std::fs::copy(entry.path(), tiny.path.join(entry.file_name())).unwrap();
    }
    (tiny, tensors_in(&folder.join("expected.safetensors")))
}

/// Sets keys of the config, and removes those that are given as `"absent"`.
pub fn configure(tiny: &Tiny, changes: Value) {
    tiny.edit("config.json", |config| {
        let keys = config.as_object_mut().unwrap();
        keys.extend(changes.as_object().unwrap().clone());
        keys.retain(|_, value| value != "absent");
    });
}
