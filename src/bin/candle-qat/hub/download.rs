//! Brings one file into the cache, in the layout of Hugging Face's Python tools.
//!
//! A file's content lies once in `blobs`, under its hash, and each snapshot links to it.

use std::fs::{self, File, TryLockError};
use std::io::{IsTerminal, Read, Seek, SeekFrom, Write};
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use reqwest::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG};
use reqwest::{StatusCode, Url};
use ring::digest::{Context, SHA256};

use super::client::{Client, Failure, cause, header};
use crate::log::say;

/// A transfer is given up after so many attempts in a row that bring nothing.
const ATTEMPTS: usize = 3;

/// What the Hub says of a file's content.
struct Blob {
    name: String,
    size: Option<u64>,
    /// Whether its name is its SHA-256, as that of a large file is.
    is_checked: bool,
}

/// One file of one commit.
pub struct Download<'a> {
    pub client: &'a Client,
    pub url: Url,
    /// The repository's folder in the cache.
    pub root: &'a Path,
    pub commit: &'a str,
    pub name: &'a str,
}

fn sha256(mut content: impl Read) -> std::io::Result<String> {
    let (mut hash, mut buffer) = (Context::new(&SHA256), vec![0; 1 << 16]);
    while let count @ 1.. = content.read(&mut buffer)? {
        hash.update(&buffer[..count]);
    }
    Ok(hash
        .finish()
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect())
}

fn open(path: &Path) -> std::io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::options()
        .create(true)
        .truncate(false)
        .read(true)
        .write(true)
        .open(path)
}

impl Download<'_> {
    /// Makes `path` in the snapshot this file. An interrupted transfer goes on where it stopped.
    pub fn to(&self, path: &Path) -> Result<(), Failure> {
        let blob = self.describe()?;
        let locks = self
            .root
            .with_file_name(".locks")
            .join(self.root.file_name().unwrap_or_default());
        let lock = open(&locks.join(format!("{}.lock", blob.name)))?;
        // A file system that has no locks does without.
        if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            say(format_args!(
                "waiting for another download of {}",
                self.name
            ));
            lock.lock()?;
        }
        if path.exists() {
            return Ok(());
        }
        let content = self.root.join("blobs").join(&blob.name);
        if !content.exists() {
            let partial = content.with_file_name(format!("{}.incomplete", blob.name));
            self.fill(&blob, &partial)?;
            fs::rename(partial, &content)?;
        }
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        // A link whose blob was deleted may be in the way.
        let _ = fs::remove_file(path);
        #[cfg(unix)]
        {
            let up = "../".repeat(2 + self.name.matches('/').count());
            if std::os::unix::fs::symlink(format!("{up}blobs/{}", blob.name), path).is_ok() {
                return Ok(());
            }
        }
        Ok(fs::hard_link(&content, path).or_else(|_| fs::rename(&content, path))?)
    }

    fn describe(&self) -> Result<Blob, Failure> {
        let answer = match self.client.head(&self.url) {
            Ok(answer) => Some(answer),
            // A mirror need not answer this at all.
            Err(Failure::Connection(_) | Failure::Other(_)) => None,
            Err(refusal) => return Err(refusal),
        };
        let field = |name: &str| header(answer.as_ref()?, name);
        let tag = |name: &str| {
            let tag = field(name)?.trim_start_matches("W/").trim_matches('"');
            let is_hash = (32..=64).contains(&tag.len())
                && tag.bytes().all(|digit| digit.is_ascii_hexdigit());
            is_hash.then(|| tag.to_owned())
        };
        // A redirect's own tag and length are not the file's.
        let is_direct = answer
            .as_ref()
            .is_some_and(|answer| answer.status().is_success());
        let (linked, own) = (
            tag("x-linked-etag"),
            tag(ETAG.as_str()).filter(|_| is_direct),
        );
        let size = field("x-linked-size").or(field(CONTENT_LENGTH.as_str()).filter(|_| is_direct));
        let unique = format!("{}/{}", self.commit, self.name);
        Ok(Blob {
            is_checked: linked.as_ref().is_some_and(|hash| hash.len() == 64),
            name: linked
                .or(own)
                .map_or_else(|| sha256(unique.as_bytes()), Ok)?,
            // Some servers give every answer to `HEAD` a length of 0.
            size: size
                .and_then(|size| size.parse().ok())
                .filter(|&size| size > 0),
        })
    }

    /// Completes the file at `partial`, and checks it.
    fn fill(&self, blob: &Blob, partial: &Path) -> Result<(), Failure> {
        if !std::io::stderr().is_terminal() {
            say(format_args!("downloading {}", self.name));
        }
        let (mut file, mut fruitless) = (open(partial)?, 0);
        let mut farthest = file.metadata()?.len();
        while let Err(failure) = self.transfer(blob, &mut file) {
            let len = file.metadata()?.len();
            fruitless = if len > farthest { 0 } else { fruitless + 1 };
            farthest = farthest.max(len);
            if fruitless == ATTEMPTS || !matches!(failure, Failure::Connection(_)) {
                return Err(failure);
            }
            std::thread::sleep(std::time::Duration::from_secs(fruitless as u64));
        }
        file.rewind()?;
        let len = file.metadata()?.len();
        if blob.size.is_some_and(|size| size != len)
            || blob.is_checked && !sha256(&file)?.eq_ignore_ascii_case(&blob.name)
        {
            file.set_len(0)?;
            return Err(Failure::Other(
                "what arrived has another size or hash than the Hub states, and is dropped".into(),
            ));
        }
        Ok(file.sync_all()?)
    }

    /// Asks once for what `file` lacks, and appends it.
    fn transfer(&self, blob: &Blob, file: &mut File) -> Result<(), Failure> {
        let held = file.metadata()?.len();
        let mut answer = self.client.get(&self.url, Some(held))?;
        let range = header(&answer, CONTENT_RANGE).unwrap_or("");
        let start = match answer.status() {
            StatusCode::RANGE_NOT_SATISFIABLE => return Ok(()),
            StatusCode::PARTIAL_CONTENT if range.starts_with(&format!("bytes {held}-")) => held,
            StatusCode::OK => 0,
            status => {
                return Err(Failure::Other(format!(
                    "the answer is {status}, for {range:.80?}"
                )));
            }
        };
        file.set_len(start)?;
        file.seek(SeekFrom::Start(start))?;
        let style =
            ProgressStyle::with_template("{bar:30} {bytes} of {total_bytes}, {eta} left  {msg}");
        let bar = ProgressBar::new(blob.size.or(answer.content_length()).unwrap_or(0))
            .with_style(style.map_err(|error| Failure::Other(error.to_string()))?)
            .with_position(start)
            .with_message(self.name.to_owned());
        let mut buffer = vec![0; 1 << 16];
        while let count @ 1.. = answer
            .read(&mut buffer)
            .map_err(|error| Failure::Connection(cause(error)))?
        {
            file.write_all(&buffer[..count])?;
            bar.inc(count as u64);
        }
        match blob.size {
            Some(size) if bar.position() < size => {
                Err(Failure::Connection("the transfer ended early".into()))
            }
            _ => Ok(()),
        }
    }
}
