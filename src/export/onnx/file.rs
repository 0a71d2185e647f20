//! Reads an ONNX file with its external data, and writes one that holds all of its own.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};

use candle_core::{Error, Result, bail};

use super::schema::{attribute, entry, function, graph, model, node, sparse, tensor, training};
use crate::error::Locate;
use crate::export::atomic;
use crate::export::protobuf::Message;

/// Protobuf's readers take no more bytes than this.
const LARGEST: u64 = i32::MAX as u64;
/// Nor do they take messages that are nested more deeply.
const DEEPEST: usize = 100;
pub(super) const DAMAGED: &str = "it is no ONNX file, or a damaged one; export it again";

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Model,
    Training,
    Function,
    Graph,
    Node,
    Attribute,
    Sparse,
    Tensor,
    /// A message with nothing to open.
    Flat,
}

impl Kind {
    /// The fields that are opened: all that lead to a tensor, and those that are read.
    fn children(self) -> &'static [(u32, Self)] {
        match self {
            Self::Model => &[
                (model::GRAPH, Self::Graph),
                (model::OPSET_IMPORT, Self::Flat),
                (model::TRAINING_INFO, Self::Training),
                (model::FUNCTIONS, Self::Function),
            ],
            Self::Training => &[
                (training::INITIALIZATION, Self::Graph),
                (training::ALGORITHM, Self::Graph),
            ],
            Self::Function => &[(function::NODE, Self::Node)],
            Self::Graph => &[
                (graph::NODE, Self::Node),
                (graph::INITIALIZER, Self::Tensor),
                (graph::SPARSE_INITIALIZER, Self::Sparse),
                (graph::INPUT, Self::Flat),
                (graph::OUTPUT, Self::Flat),
                (graph::VALUE_INFO, Self::Flat),
            ],
            Self::Node => &[
                (node::ATTRIBUTE, Self::Attribute),
                (node::METADATA_PROPS, Self::Flat),
            ],
            Self::Attribute => &[
                (attribute::TENSOR, Self::Tensor),
                (attribute::TENSORS, Self::Tensor),
                (attribute::GRAPH, Self::Graph),
                (attribute::GRAPHS, Self::Graph),
                (attribute::SPARSE_TENSOR, Self::Sparse),
                (attribute::SPARSE_TENSORS, Self::Sparse),
            ],
            Self::Sparse => &[
                (sparse::VALUES, Self::Tensor),
                (sparse::INDICES, Self::Tensor),
            ],
            Self::Tensor => &[(tensor::EXTERNAL_DATA, Self::Flat)],
            Self::Flat => &[],
        }
    }
}

/// The value for `key` among the pairs of strings in a field.
pub(super) fn property(message: &Message, field: u32, key: &str) -> Option<String> {
    let mut pairs = message.children(field);
    let pair = pairs.find(|pair| pair.text(entry::KEY) == key)?;
    Some(pair.text(entry::VALUE))
}

struct Reader<'a> {
    folder: &'a Path,
    files: BTreeSet<PathBuf>,
}

impl Reader<'_> {
    fn open(&mut self, message: &mut Message, kind: Kind, depth: usize) -> Result<()> {
        if depth > DEEPEST {
            bail!("{DAMAGED}: its messages are nested more than {DEEPEST} deep")
        }
        for &(field, kind) in kind.children() {
            message.open(field).at(DAMAGED)?;
            for child in message.children_mut(field) {
                self.open(child, kind, depth + 1)?;
            }
        }
        if kind == Kind::Tensor && message.number(tensor::DATA_LOCATION) == Some(tensor::EXTERNAL) {
            let name = message.text(tensor::NAME);
            let data = self.external(message);
            let data = data.at(format_args!("the external data of `{name}`"))?;
            message.remove(tensor::DATA_LOCATION);
            message.remove(tensor::EXTERNAL_DATA);
            message.set(tensor::RAW_DATA, data);
        }
        Ok(())
    }

    fn external(&mut self, message: &Message) -> Result<Vec<u8>> {
        let text = |key| property(message, tensor::EXTERNAL_DATA, key);
        let number = |key| {
            let parse = |text: String| {
                let number = text.parse::<u64>().map_err(Error::msg);
                number.at(format_args!("its {key} is `{text}`"))
            };
            text(key).map(parse).transpose()
        };
        let location = text("location").unwrap_or_default();
        let is_below = |part| matches!(part, Component::Normal(_) | Component::CurDir);
        if location.is_empty() || !Path::new(&location).components().all(is_below) {
            bail!(
                "`{location}` is not in the graph's folder; save the graph with its data beside it"
            )
        }
        let path = self.folder.join(location);
        let mut file = File::open(&path).at(format_args!(
            "cannot open {}, which must come with the graph",
            path.display()
        ))?;
        let (size, offset) = (file.metadata()?.len(), number("offset")?.unwrap_or(0));
        let len = number("length")?.unwrap_or(size.saturating_sub(offset));
        if offset.checked_add(len).is_none_or(|end| end > size) {
            bail!(
                "{} has {size} bytes, too few for {len} from {offset} on; copy or export it again",
                path.display()
            )
        }
        let mut data = Vec::new();
        file.seek(SeekFrom::Start(offset))?;
        file.take(len).read_to_end(&mut data).in_file(&path)?;
        self.files.insert(path);
        Ok(data)
    }
}

/// The model with all its data inside, and the files that it came from.
pub(super) fn read(path: &Path) -> Result<(Message, BTreeSet<PathBuf>)> {
    let bytes = std::fs::read(path).at("cannot read it")?;
    let mut model = Message::parse(bytes.into()).at(DAMAGED)?;
    let mut reader = Reader {
        folder: atomic::folder_of(path),
        files: [path.to_owned()].into(),
    };
    reader.open(&mut model, Kind::Model, 0)?;
    Ok((model, reader.files))
}

/// Returns the file's size.
pub(super) fn write(model: &Message, path: &Path) -> Result<u64> {
    let bytes = model.encoded_len();
    if bytes > LARGEST {
        bail!(
            "{} would have {bytes} bytes, and one ONNX file holds {LARGEST}; use fewer bits, or export the model in parts",
            path.display()
        )
    }
    atomic::write(path, |out| model.write(out)).map(|()| bytes)
}
