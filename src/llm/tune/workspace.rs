//! The folder beside the output that keeps the model's own text, the choice of types and all that
//! is quantized, so that a killed run can go on.
//!
//! Rank 0 alone has it, and tells the others what it reads. So all ranks make the same calls.

use std::fs::{self, File};

use std::io::{Seek, Write};
use std::path::{Path, PathBuf};

use candle_core::{Result, bail};

use super::run_key::differences;
use super::spill::Spilled;
use crate::error::{Locate, listing};
use crate::export::atomic;
use crate::parallel::team::Team;

const RUN: &str = "run.txt";
const EFFORT: &str = "effort.json";
/// The folder of the unfinished output. A run that goes on after a kill empties it.
const SCRATCH: &str = "notes";

/// How the names of the last pass's files begin. They hold only for the very same run.
const LAST: &str = "last-";
/// How the names of each stage's files begin, and the settings that they do not depend on.
const STAGES: [(&str, &[&str]); 4] = [
    (
        "text-",
        &[
            "format",
            "method",
            "steps",
            "distil_steps",
            "windows",
            "batch",
            "embedding",
            "for_candle",
            "without",
        ],
    ),
    ("metric-", &["steps", "distil_steps", "batch"]),
    ("types", &["steps", "distil_steps", "batch"]),
    ("block-", &["distil_steps"]),
];

/// A file of the workspace.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Piece {
    /// The windows that the model wrote, from this one on.
    Text(usize),
    /// What errors in a block's output count.
    Metric(usize),
    /// The same for the rows of some of its matrices.
    Rows(usize),
    /// The choice of types, and the embedding and head in theirs.
    Types,
    /// A block's matrices, one after another.
    Block(usize),
    /// How many of its experts had too few tokens to be tuned.
    RareExperts(usize),
    /// What the last pass has of a block after so many steps.
    Last(usize, usize, Spilled),
    /// The steps after which the last pass has all of those.
    LastSteps,
    /// The effort that was planned.
    Effort,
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

/// The files of a stage, by how their names begin.
fn files_of(folder: &Path, start: &str) -> Result<Vec<PathBuf>> {
    let is_its = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(start);
    Ok(fs::read_dir(folder)?
        .flatten()
        .filter(is_its)
        .map(|entry| entry.path())
        .collect())
}

/// The file that holds the checksum of a piece.
fn sum_path(piece: &Path) -> PathBuf {
    piece.with_file_name(format!(
        "sum-{}",
        piece.file_name().unwrap_or_default().display()
    ))
}

/// CRC-32, which is the same in every build.
fn checksum<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut hasher = crc32fast::Hasher::new();
    parts.into_iter().for_each(|part| hasher.update(part));
    format!("{:08x}", hasher.finalize())
}

fn damaged<T>(piece: &Path) -> Result<T> {
    let is_first_pass = ["types", "metric-"].map(|start| {
        piece
            .file_name()
            .is_some_and(|name| name.to_string_lossy().starts_with(start))
    });
    match is_first_pass.contains(&true) {
        true => bail!(
            "{}: it is damaged; delete it and types.bytes to have them made again",
            piece.display()
        ),
        false => bail!(
            "{}: it is damaged; delete it to have it made again",
            piece.display()
        ),
    }
}

/// The bytes of a piece. One that an earlier release wrote has no checksum.
fn read_checked(piece: &Path) -> Result<Vec<u8>> {
    let bytes = fs::read(piece).in_file(piece)?;
    match fs::read(sum_path(piece)) {
        Ok(sum) if sum != checksum([&bytes[..]]).as_bytes() => damaged(piece),
        _ => Ok(bytes),
    }
}

/// Refuses finished stages that do not hold for the `run` at hand, or that are damaged.
fn check_stages(folder: &Path, earlier: &str, run: &str) -> Result<()> {
    let (differences, mut outdated, mut kept) = (differences(earlier, run), Vec::new(), Vec::new());
    for (start, free) in STAGES {
        match files_of(folder, start)? {
            files
                if differences
                    .iter()
                    .all(|difference| free.contains(&difference.setting)) =>
            {
                kept.extend(files)
            }
            files => outdated.extend((!files.is_empty()).then(|| format!("{start}*"))),
        }
    }
    if !outdated.is_empty() {
        bail!(
            "it holds an unfinished run with another model, text or settings, and differs in {}; repeat that command, or delete {}",
            Vec::from_iter(differences.iter().map(|difference| &*difference.words))
                .join(", and in "),
            match kept.is_empty() {
                true => "this folder".to_owned(),
                false => format!(
                    "its files {}, which keeps the other stages",
                    listing(outdated)
                ),
            }
        )
    }
    kept.iter()
        .try_for_each(|piece| read_checked(piece).map(drop))
}

/// Removes the files of the last pass, but for those of the save after so many `steps`.
fn forget_last_pass(folder: &Path, steps: Option<usize>) -> Result<()> {
    let kept = steps.map_or(Vec::new(), |steps| {
        vec![format!("{LAST}{steps}-"), format!("{LAST}steps")]
    });
    let mut files = [
        files_of(folder, LAST)?,
        files_of(folder, &format!("sum-{LAST}"))?,
    ]
    .concat();
    // Without the count of steps, the rest is never read.
    files.sort_by_key(|file| !file.ends_with(format!("{LAST}steps.txt")));
    let is_kept = |file: &&PathBuf| {
        kept.iter().any(|part| {
            file.file_name()
                .is_some_and(|name| name.to_string_lossy().contains(part))
        })
    };
    files
        .iter()
        .filter(|file| !is_kept(file))
        .try_for_each(|file| fs::remove_file(file).in_file(file))
}

fn folder_for(out: &Path) -> PathBuf {
    let mut name = out.file_name().unwrap_or_default().to_owned();
    name.push(".partial");
    out.with_file_name(name)
}

/// What an unfinished run for `out` has kept as its effort, if anything, and the bytes of all its files.
pub(crate) fn unfinished(out: &Path) -> (Option<Vec<u8>>, u64) {
    let (folder, size) = (folder_for(out), |file: &PathBuf| {
        file.metadata().map_or(0, |about| about.len())
    });
    (
        read_checked(&folder.join(EFFORT)).ok(),
        files_of(&folder, "")
            .unwrap_or_default()
            .iter()
            .map(size)
            .sum(),
    )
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
    let earlier = std::io::read_to_string(&lock).unwrap_or_default();
    check_stages(path, &earlier, run)?;
    // What the last pass has kept is little work, and is done again in place of a refusal.
    if earlier != run
        || files_of(path, LAST)?
            .iter()
            .any(|piece| read_checked(piece).is_err())
    {
        forget_last_pass(path, None)?;
    }
    if earlier != run {
        lock.rewind()?;
        lock.write_all(run.as_bytes())?;
        lock.set_len(run.len() as u64)?;
        lock.sync_all()?;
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
        let (path, mut lock) = (folder_for(out), None);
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
            Piece::Rows(block) => format!("metric-{block}-rows.bf16"),
            Piece::Types => "types.bytes".to_owned(),
            Piece::Block(block) => format!("block-{block}.bytes"),
            Piece::RareExperts(block) => format!("block-{block}-rare.txt"),
            Piece::Last(steps, block, kind) => {
                format!("{LAST}{steps}-{block}-{kind:?}.safetensors")
            }
            Piece::LastSteps => format!("{LAST}steps.txt"),
            Piece::Effort => EFFORT.to_owned(),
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

    pub(crate) fn keep(&self, piece: Piece, parts: &[impl AsRef<[u8]>]) -> Result<()> {
        let write = || {
            let (path, sum) = (
                self.path_of(piece),
                checksum(parts.iter().map(AsRef::as_ref)),
            );
            atomic::write(&sum_path(&path), |file| Ok(file.write_all(sum.as_bytes())?))?;
            atomic::write(&path, |file| {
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

    /// Removes what the last pass has kept, but for its save after so many `steps`.
    pub(super) fn forget_last_pass(&self, steps: Option<usize>) -> Result<()> {
        let remove = || forget_last_pass(&self.path, steps).map(|()| Vec::new());
        self.team.first("clearing the last pass", remove).map(drop)
    }

    /// What `parse` makes of a piece. It gives none if that is damaged.
    pub(super) fn read<T>(
        &self,
        piece: Piece,
        parse: impl FnOnce(Vec<u8>) -> Option<T>,
    ) -> Result<T> {
        let path = self.path_of(piece);
        let bytes = self
            .team
            .first(&format!("reading {piece:?}"), || read_checked(&path))?;
        parse(bytes).map_or_else(|| damaged(&path), Ok)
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
