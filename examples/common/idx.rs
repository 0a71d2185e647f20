//! IDX files of bytes, gzipped or plain.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::bufread::MultiGzDecoder;

const MAX_BYTES: u64 = 256 << 20;

/// The file for a stem such as `train-images`, under any of the names that it is shipped with.
pub fn find(folder: &Path, stem: &str, rank: usize) -> Result<PathBuf> {
    let names = ["-", "."].into_iter().flat_map(|joint| {
        ["", ".gz"].map(|ending| format!("{stem}{joint}idx{rank}-ubyte{ending}"))
    });
    names.map(|name| folder.join(name)).find(|path| path.is_file()).with_context(|| {
        format!(
            "{} has no {stem}-idx{rank}-ubyte or .gz of it. On Debian or Ubuntu, run `apt-get install dataset-fashion-mnist` and pass \
             --data /usr/share/datasets/fashion-mnist. Elsewhere, get the four files from https://github.com/zalandoresearch/fashion-mnist",
            folder.display()
        )
    })
}

/// The bytes of one or more items of shape `item`.
pub fn read(path: &Path, item: &[u32]) -> Result<Vec<u8>> {
    let open = || {
        let mut file = BufReader::new(File::open(path)?);
        // By content, since browsers unpack downloads without renaming them.
        if file.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
            parse(MultiGzDecoder::new(file), item)
        } else {
            parse(file, item)
        }
    };
    open().with_context(|| path.display().to_string())
}

fn parse(mut reader: impl Read, item: &[u32]) -> Result<Vec<u8>> {
    let mut word = || {
        let mut bytes = [0; 4];
        reader
            .read_exact(&mut bytes)
            .map(|()| u32::from_be_bytes(bytes))
            .context("its header is cut short; get it again")
    };
    let (magic, expected) = (word()?, 0x801 + item.len() as u32);
    ensure!(
        magic == expected,
        "it starts with {magic:#010x}, but an IDX file of bytes with {} dimensions has {expected:#010x}",
        item.len() + 1
    );
    let (count, shape) = (
        word()?,
        item.iter().map(|_| word()).collect::<Result<Vec<_>>>()?,
    );
    ensure!(
        shape == item,
        "its items have shape {shape:?}, but must have {item:?}"
    );
    let len = item
        .iter()
        .fold(u64::from(count), |len, &size| len * u64::from(size));
    ensure!(
        (1..=MAX_BYTES).contains(&len),
        "it claims {count} items; it must have at least one, and at most {} MiB",
        MAX_BYTES >> 20
    );
    let mut bytes = Vec::new();
    reader
        .take(len + 1)
        .read_to_end(&mut bytes)
        .context("it is cut short or damaged; get it again")?;
    ensure!(
        bytes.len() as u64 == len,
        "it is cut short or damaged: its header calls for {len} bytes; get it again"
    );
    Ok(bytes)
}
