//! One commit of a repository: the names of its files, and those of them that are in the cache.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use reqwest::StatusCode;
use serde::Deserialize;

use super::client::{Client, Failure, cause};
use super::download::Download;
use super::id::{HubId, is_plain};
use super::settings::Settings;
use crate::log::say;

pub struct Snapshot {
    pub folder: PathBuf,
    /// Sorted, with `/` between folders.
    pub names: Vec<String>,
    /// Where the missing files come from, unless the cache is all there is.
    remote: Option<Remote>,
}

struct Remote {
    client: Client,
    repository: String,
    /// The repository's folder in the cache.
    root: PathBuf,
    /// All files come from this one, so that an upload meanwhile cannot mix two models.
    commit: String,
    /// The file that notes the commit of the revision that was asked for.
    reference: PathBuf,
}

/// What the Hub says of a revision.
#[derive(Deserialize)]
struct Listing {
    sha: String,
    siblings: Vec<Sibling>,
}

#[derive(Deserialize)]
struct Sibling {
    rfilename: String,
}

fn list(client: &Client, id: &HubId) -> Result<Listing, Failure> {
    let segments = ["api", "models"]
        .into_iter()
        .chain(id.repository.split('/'))
        .chain(["revision", id.revision]);
    let answer = client.get(&client.address(segments), None)?;
    serde_json::from_reader(std::io::BufReader::new(answer))
        .map_err(|error| Failure::Other(cause(error)))
}

/// The files under a folder of the cache, each after `prefix`.
fn names_in(folder: &Path, prefix: &str) -> Vec<String> {
    let named = |entry: std::fs::DirEntry| {
        let name = format!("{prefix}{}", entry.file_name().to_string_lossy());
        match entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            true => names_in(&entry.path(), &format!("{name}/")),
            false => vec![name],
        }
    };
    folder
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .flat_map(named)
        .collect()
}

impl Snapshot {
    pub fn find(id: &HubId, settings: &Settings) -> Result<Self> {
        let Settings {
            cache,
            endpoint,
            offline,
            ..
        } = settings;
        let root = cache.join(format!("models--{}", id.repository.replace('/', "--")));
        let reference = root.join("refs").join(id.revision);
        let new = |commit: &str, mut names: Vec<String>, remote| {
            names.retain(|name| is_plain(name));
            names.sort();
            Self {
                folder: root.join("snapshots").join(commit),
                names,
                remote,
            }
        };
        let cached = || {
            let noted = std::fs::read_to_string(&reference);
            let commit = noted.as_deref().map_or(id.revision, str::trim);
            let names = names_in(&root.join("snapshots").join(commit), "");
            (!names.is_empty()).then(|| new(commit, names, None))
        };
        if let Some(variable) = offline {
            return cached().with_context(|| {
                format!(
                    "it is not in {}, and {variable} is set; unset that to download it",
                    cache.display()
                )
            });
        }
        let client = Client::new(settings)?;
        let Listing { sha, siblings } = match list(&client, id) {
            Ok(listing) => listing,
            Err(failure @ Failure::Refused(StatusCode::NOT_FOUND)) => bail!("{failure}"),
            Err(failure) => {
                let trouble = format!("{endpoint} gave no list of its files ({failure})");
                let Some(snapshot) = cached() else {
                    match failure {
                        Failure::Refused(_) => bail!("{failure}"),
                        _ => bail!(
                            "{trouble}, and it is not in the cache; check the connection, HF_ENDPOINT and SSL_CERT_FILE"
                        ),
                    }
                };
                say(format_args!(
                    "{}: {trouble}; using the copy in the cache",
                    id.repository
                ));
                return Ok(snapshot);
            }
        };
        if sha.is_empty() || !sha.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            bail!("{endpoint} names the commit {sha:.80?}, which is none; check HF_ENDPOINT")
        }
        let remote = Remote {
            client,
            repository: id.repository.clone(),
            root: root.clone(),
            reference: reference.clone(),
            commit: sha.clone(),
        };
        Ok(new(
            &sha,
            siblings.into_iter().map(|file| file.rfilename).collect(),
            Some(remote),
        ))
    }

    pub fn has(&self, name: &str) -> bool {
        self.names.iter().any(|listed| listed == name)
    }

    /// A file's path, after a download if the cache lacks it.
    pub fn get(&self, name: &str) -> Result<PathBuf> {
        let path = self.folder.join(name);
        let remote = match (&self.remote, self.has(name)) {
            (_, true) if path.exists() => return Ok(path),
            (Some(remote), true) => remote,
            (Some(_), false) => bail!("it has no file {name:.200?}"),
            (None, _) => {
                bail!("the cache lacks its file {name:.200?}; run this once with the Hub in reach")
            }
        };
        let Remote {
            client,
            repository,
            root,
            commit,
            ..
        } = remote;
        let url = client.address(
            repository
                .split('/')
                .chain(["resolve", commit])
                .chain(name.split('/')),
        );
        match (Download {
            client,
            url,
            root,
            commit,
            name,
        })
        .to(&path)
        {
            Ok(()) => Ok(path),
            Err(refusal @ Failure::Refused(_)) => bail!("{name}: {refusal}"),
            Err(failure) => bail!(
                "{name} was not downloaded into {} ({failure}); repeat the command to go on from where it stopped",
                self.folder.display()
            ),
        }
    }

    /// Notes the commit under its revision, for use offline. Until all its files are there, the
    /// revision stays with the last whole download.
    pub fn complete(&self) -> Result<()> {
        let Some(Remote {
            commit, reference, ..
        }) = &self.remote
        else {
            return Ok(());
        };
        if reference.ends_with(commit)
            || std::fs::read_to_string(reference).is_ok_and(|noted| noted.trim() == commit)
        {
            return Ok(());
        }
        // Other processes read it meanwhile.
        let note = || {
            let folder = reference.parent().context("it has no folder")?;
            std::fs::create_dir_all(folder)?;
            let mut file =
                tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?;
            file.write_all(commit.as_bytes())?;
            anyhow::Ok(file.persist(reference)?)
        };
        note()
            .map(drop)
            .map_err(|error| anyhow!("its cache cannot be written ({error}); set HF_HOME"))
    }
}

pub fn is_weights(name: &str) -> bool {
    name.ends_with(".safetensors") || name.ends_with(".gguf")
}
