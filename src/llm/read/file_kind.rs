//! Tells a file's format by its first bytes, so that a refusal names the true cause.

use std::io::Read;
use std::path::Path;

/// The bytes that [`FileKind::of`] looks at.
pub(crate) const HEAD: u64 = 512;

/// A format, with its name for a message where there are several of its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    Gguf,
    Safetensors,
    /// Weights in a format that is not read.
    Checkpoint(&'static str),
    Table(&'static str),
    Archive(&'static str),
    Document(&'static str),
    LfsPointer,
}

use FileKind::{Archive, Checkpoint, Document, Gguf, LfsPointer, Safetensors, Table};

/// Formats that may be all text.
const TEXTUAL: [(&[u8], FileKind); 3] = [
    (b"version https://git-lfs", LfsPointer),
    (b"%PDF-", Document("a PDF document")),
    (b"{\\rtf", Document("an RTF document")),
];

/// Where each binary format has its signature. The first that fits holds.
const BINARY: [(usize, &[u8], FileKind); 22] = [
    (0, b"GGUF", Gguf),
    (0, b"PAR1", Table("a Parquet file")),
    (0, b"ARROW1", Table("an Arrow file")),
    (0, b"SQLite format", Table("an SQLite database")),
    (0, b"Obj\x01", Table("an Avro file")),
    (0, b"\x1f\x8b", Archive("compressed with gzip")),
    (0, b"\x28\xb5\x2f\xfd", Archive("compressed with zstd")),
    (0, b"\xfd7zXZ", Archive("compressed with xz")),
    (0, b"\x04\x22\x4d\x18", Archive("compressed with lz4")),
    (0, b"BZh", Archive("compressed with bzip2")),
    (0, b"7z\xbc\xaf", Archive("a 7z archive")),
    (0, b"Rar!", Archive("a RAR archive")),
    (257, b"ustar", Archive("a tar archive")),
    (0, b"PK\x03\x04", Archive("a zip archive")),
    (0, b"\xd0\xcf\x11\xe0", Document("a Word or Excel document")),
    (0, b"\x89PNG", Document("a PNG image")),
    (0, b"\xff\xd8\xff", Document("a JPEG image")),
    (0, b"\x93NUMPY", Checkpoint("a NumPy array")),
    (0, b"\x89HDF", Checkpoint("an HDF5 file")),
    (0, b"lmgg", Checkpoint("a GGML file, which GGUF replaced")),
    (1, b"jgg", Checkpoint("a GGML file, which GGUF replaced")),
    (4, b"\0\0\0\0{", Safetensors),
];

impl FileKind {
    /// The format of a file with this name that starts with `head`, unless it is text or unknown.
    pub(crate) fn of(head: &[u8], path: &Path) -> Option<Self> {
        if let Some((_, kind)) = TEXTUAL.iter().find(|(mark, _)| head.starts_with(mark)) {
            return Some(*kind);
        }
        // Prose may well begin with "GGUF".
        let is_utf8 = str::from_utf8(head).map_or_else(|e| e.error_len().is_none(), |_| true);
        if is_utf8 && !head.iter().any(|&byte| byte < b'\t') {
            return None;
        }
        let signed = BINARY
            .iter()
            .find(|(at, mark, _)| head.get(*at..).is_some_and(|rest| rest.starts_with(mark)));
        let ending = path.extension().unwrap_or_default().to_ascii_lowercase();
        let is_zip = head.starts_with(b"PK");
        Some(match (ending.to_str().unwrap_or(""), head) {
            _ if is_zip && head.windows(8).any(|name| name == b"data.pkl") => {
                Checkpoint("a PyTorch checkpoint (a zip of pickles)")
            }
            ("docx" | "odt" | "epub", _) if is_zip => Document("a document in a zip archive"),
            ("xlsx" | "ods", _) if is_zip => Table("a spreadsheet in a zip archive"),
            _ if signed.is_some() => signed?.2,
            (_, [0xff, 0xff, 0xff, 0xff, _, _, _, 0, ..]) => Table("an Arrow stream"),
            (_, [0x80, 2..=5, ..]) => Checkpoint("a Python pickle, as PyTorch saves"),
            ("onnx", _) => Checkpoint("an ONNX model"),
            _ => return None,
        })
    }

    /// The same for a regular file on disk.
    pub(crate) fn at(path: &Path) -> Option<Self> {
        Self::of(&head(path)?, path)
    }

    fn name(self) -> &'static str {
        match self {
            Gguf => "a GGUF model",
            Safetensors => "a safetensors file",
            LfsPointer => "a Git LFS pointer",
            Checkpoint(name) | Table(name) | Archive(name) | Document(name) => name,
        }
    }

    fn refusal(self, remedy: &str) -> String {
        let remedy = match self {
            LfsPointer => "fetch the file itself with `git lfs pull`",
            Archive(_) => "unpack it first",
            _ => remedy,
        };
        format!("it is {}; {remedy}", self.name())
    }

    /// What to say where text was expected.
    pub(crate) fn instead_of_text(self) -> String {
        self.refusal(match self {
            Table(_) => "export its text as JSON Lines with a `text` field, as `to_json` of Python's datasets does",
            Document(_) => "save its text as a plain UTF-8 file",
            _ => "give plain text or JSON in its place",
        })
    }

    /// What to say where weights were expected.
    pub(crate) fn instead_of_weights(self) -> String {
        self.refusal(match self {
            Gguf => "give that file itself as the model",
            Safetensors => "give the folder that holds it, with its config.json and tokenizer.json",
            Checkpoint(_) => "load the original model in transformers, save it as safetensors with `save_pretrained`, and give that folder",
            _ => "give a .gguf file, or the folder that holds config.json",
        })
    }
}

/// The first bytes of a regular file.
pub(crate) fn head(path: &Path) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = path.is_file().then(|| std::fs::File::open(path).ok())??;
    file.take(HEAD).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
