//! The folder beside the output that keeps the model's own text, the choice of types and all that
//! is quantized, so that a killed run can go on.
//!
//! Rank 0 alone has it, and tells the others what it reads. So all ranks make the same calls.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use candle_core::{Result, bail};

use crate::error::Locate;
use crate::export::atomic;
use crate::parallel::team::Team;

const RUN: &str = "run.txt";
/// The folder of the unfinished output. A run that goes on after a kill empties it.
const SCRATCH: &str = "notes";

/// A file of the workspace.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Piece {
    /// The windows that the model wrote, from this one on.
    Text(usize),
    /// What errors in a block's output count.
    Metric(usize),
    /// The choice of types, and the embedding and head in theirs.
    Types,
    /// A block's matrices, one after another.
    Block(usize),
}

pub(crate) struct Workspace {
    path: PathBuf,
    pub(crate) team: Team,
    /// Locked, so that two runs cannot share the folder.
    lock: Option<File>,
}

pub(crate) fn is_empty(folder: &Path) -> Result<bool> {
    Ok(fs::read_dir(folder)?.next().is_none())
}

fn has_work(folder: &Path) -> Result<bool> {
    let is_work = |entry: fs::DirEntry| {
        ["text-", "metric-", "types", "block-"]
            .iter()
            .any(|start| entry.file_name().to_string_lossy().starts_with(start))
    };
    Ok(fs::read_dir(folder)?.flatten().any(is_work))
}

/// Makes the folder this run's, and returns its lock.
fn claim(path: &Path, run: &str) -> Result<File> {
    fs::create_dir_all(path).at("it cannot be written")?;
    if !path.join(RUN).exists() && !is_empty(path)? {
        bail!("it exists and was not made by candle-qat; move it away")
    }
    let mut lock = File::options()
        .create(true)
        .truncate(false)
        .read(true)
        .write(true)
        .open(path.join(RUN))
        .at("it cannot be written")?;
    if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
        bail!("another run is writing to it; wait for that, or choose another output")
    }
    if !has_work(path)? {
        lock.set_len(0)?;
        lock.write_all(run.as_bytes())?;
        lock.sync_all()?;
    } else if std::io::read_to_string(&lock)? != run {
        bail!(
            "it holds an unfinished run with another model, text or settings; repeat that command, or delete this folder"
        )
    }
    if path.join(SCRATCH).exists() {
        fs::remove_dir_all(path.join(SCRATCH))?;
    }
    fs::create_dir(path.join(SCRATCH))?;
    Ok(lock)
}

impl Workspace {
    /// Opens `OUT.partial`. `run` describes all that the pieces in it depend on.
    pub(crate) fn open(out: &Path, run: &str, team: &Team) -> Result<Self> {
        let mut name = out.file_name().unwrap_or_default().to_owned();
        name.push(".partial");
        let (path, mut lock) = (out.with_file_name(name), None);
        team.first("opening the workspace", || {
            lock = Some(claim(&path, run).in_file(&path)?);
            Ok(Vec::new())
        })?;
        Ok(Self {
            path,
            team: team.clone(),
            lock,
        })
    }

    fn path_of(&self, piece: Piece) -> PathBuf {
        self.path.join(match piece {
            Piece::Text(first) => format!("text-{first}.u32"),
            Piece::Metric(block) => format!("metric-{block}.f32"),
            Piece::Types => "types.bytes".to_owned(),
            Piece::Block(block) => format!("block-{block}.bytes"),
        })
    }

    /// Where this rank may put files that have no name.
    pub(super) fn scratch(&self) -> PathBuf {
        match self.team.rank() {
            0 => self.path.join(SCRATCH),
            _ => std::env::temp_dir(),
        }
    }

    pub(crate) fn has(&self, piece: Piece) -> Result<bool> {
        let answer = || Ok(vec![self.path_of(piece).exists().into()]);
        Ok(self.team.first(&format!("looking for {piece:?}"), answer)? == [1])
    }

    pub(super) fn keep(&self, piece: Piece, parts: &[impl AsRef<[u8]>]) -> Result<()> {
        let write = || {
            atomic::write(&self.path_of(piece), |file| {
                parts
                    .iter()
                    .try_for_each(|part| Ok(file.write_all(part.as_ref())?))
            })
        };
        self.team
            .first(&format!("keeping {piece:?}"), || {
                write().map(|()| Vec::new())
            })
            .map(drop)
    }

    /// What `parse` makes of a piece. It gives none if that is damaged.
    pub(super) fn read<T>(
        &self,
        piece: Piece,
        parse: impl FnOnce(Vec<u8>) -> Option<T>,
    ) -> Result<T> {
        let path = self.path_of(piece);
        match parse(self.team.first(&format!("reading {piece:?}"), || {
            fs::read(&path).in_file(&path)
        })?) {
            Some(parsed) => Ok(parsed),
            None if matches!(piece, Piece::Types | Piece::Metric(_)) => bail!(
                "{}: it is damaged; delete its folder to start again",
                path.display()
            ),
            None => bail!(
                "{}: it is damaged; delete it to have it made again",
                path.display()
            ),
        }
    }

    /// Has `write` make the output in here, and moves it to `out`. A kill thus
    /// leaves nothing outside this folder.
    pub(crate) fn publish(
        &self,
        out: &Path,
        write: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        let staged = self.path.join(SCRATCH).join("output");
        write(&staged)?;
        atomic::rename(&staged, out).in_file(out)
    }

    pub(crate) fn remove(self) -> Result<()> {
        drop(self.lock);
        fs::remove_dir_all(&self.path).in_file(&self.path)
    }
}
