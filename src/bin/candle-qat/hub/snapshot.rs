//! One commit of a repository: the names of its files, and those of them that are in the cache.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use hf_hub::api::RepoInfo;
use hf_hub::api::tokio::{ApiBuilder, ApiError, ApiRepo};
use hf_hub::{CacheRepo, Repo, RepoType};
use tokio::runtime::{Builder, Runtime};

use super::id::{HubId, is_plain};
use super::mirror;
use super::settings::Settings;

/// How long the Hub may take to list a repository before the cache is tried.
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Snapshot {
    pub folder: PathBuf,
    /// Sorted, with `/` between folders.
    pub names: Vec<String>,
    /// Where the missing files come from, unless the cache is all there is.
    remote: Option<Remote>,
}

struct Remote {
    runtime: Runtime,
    client: reqwest::Client,
    /// Where the files from a mirror lie until they are whole.
    partial: PathBuf,
    commit: String,
    /// The repository at that commit, so that an upload meanwhile cannot mix two models.
    files: ApiRepo,
    /// The revision that was asked for.
    revision: CacheRepo,
}

impl Remote {
    /// Brings a file to its `path` in the snapshot.
    async fn download(&self, name: &str, path: &Path) -> Result<()> {
        match self.files.download(name).await {
            Ok(_) => Ok(()),
            // `hf-hub` asks for a first byte, which an empty file does not have.
            Err(ApiError::RequestError(error))
                if error.status().is_some_and(|status| status == 416) && !is_weights(name) =>
            {
                Ok(())
            }
            Err(ApiError::MissingHeader(_)) => {
                let (url, partial) = (self.files.url(name), self.partial.join(name));
                mirror::download(&self.client, &url, &partial, path).await
            }
            Err(error) => Err(error.into()),
        }
    }
}

/// What a status means for the user, unless it is the Hub's own trouble.
fn refusal(error: &reqwest::Error) -> Option<&'static str> {
    match error.status()?.as_u16() {
        // Without a token the Hub does not tell a private repository from none.
        401 => Some(
            "it does not exist, or is private or gated (401); check the name, or set HF_TOKEN to a valid token that may read it",
        ),
        403 => Some(
            "the token may not read it (403); accept the model's terms on its page, or set HF_TOKEN to another token",
        ),
        404 => Some("it does not exist (404); check the name and the revision"),
        _ => None,
    }
}

/// The innermost error. Those around it only say that a request failed.
fn cause(error: impl Into<anyhow::Error>) -> String {
    error.into().root_cause().to_string()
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
            token,
            offline,
        } = settings;
        let at = |revision: &str| {
            Repo::with_revision(id.repository.clone(), RepoType::Model, revision.to_owned())
        };
        let root = cache.path().join(at(id.revision).folder_name());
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
            let noted = std::fs::read_to_string(root.join("refs").join(id.revision));
            let commit = noted.as_deref().map_or(id.revision, str::trim);
            let names = names_in(&root.join("snapshots").join(commit), "");
            (!names.is_empty()).then(|| new(commit, names, None))
        };
        if let Some(variable) = offline {
            return cached().with_context(|| {
                format!(
                    "it is not in {}, and {variable} is set; unset that to download it",
                    cache.path().display()
                )
            });
        }
        let api = ApiBuilder::from_cache(cache.clone())
            .with_endpoint(endpoint.clone())
            .with_token(token.clone())
            .build()
            .map_err(|error| {
                anyhow!(
                    "no connection can be set up ({}); check HF_TOKEN, SSL_CERT_FILE and SSL_CERT_DIR",
                    cause(error)
                )
            })?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let request = api.repo(at(id.revision)).info_request().timeout(PATIENCE);
        let answer = async { request.send().await?.error_for_status()?.json().await };
        let RepoInfo { siblings, sha } = match runtime.block_on(answer) {
            Ok(info) => info,
            Err(error) => {
                if let Some(refusal) = refusal(&error) {
                    bail!("{refusal}")
                }
                let trouble = format!("{endpoint} gave no list of its files ({})", cause(error));
                let snapshot = cached().with_context(|| {
                    format!("{trouble}, and it is not in the cache; check the connection, HF_ENDPOINT and SSL_CERT_FILE")
                })?;
                eprintln!("{}: {trouble}; using the copy in the cache", id.repository);
                return Ok(snapshot);
            }
        };
        if sha.is_empty() || !sha.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            bail!("{endpoint} names the commit {sha:.80?}, which is none; check HF_ENDPOINT")
        }
        let remote = Remote {
            runtime,
            client: api.client().clone(),
            partial: root.join("incomplete").join(&sha),
            files: api.repo(at(&sha)),
            revision: cache.repo(at(id.revision)),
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
        if !std::io::stderr().is_terminal() {
            eprintln!("downloading {name}");
        }
        let Err(error) = remote.runtime.block_on(remote.download(name, &path)) else {
            return Ok(path);
        };
        let request = error.chain().find_map(|link| link.downcast_ref());
        match request.and_then(refusal) {
            Some(refusal) => bail!("{name}: {refusal}"),
            None => bail!(
                "{name} was not downloaded into {} ({}); repeat the command to go on from where it stopped",
                self.folder.display(),
                cause(error)
            ),
        }
    }

    /// Notes the commit under its revision, for use offline. Until all its files are there, the
    /// revision stays with the last whole download.
    pub fn complete(&self) -> Result<()> {
        if let Some(Remote {
            commit, revision, ..
        }) = &self.remote
            && self
                .names
                .iter()
                .find_map(|name| revision.get(name))
                .is_none_or(|path| !path.starts_with(&self.folder))
        {
            revision
                .create_ref(commit)
                .map_err(|error| anyhow!("its cache cannot be written ({error}); set HF_HOME"))?;
        }
        Ok(())
    }
}

pub fn is_weights(name: &str) -> bool {
    name.ends_with(".safetensors") || name.ends_with(".gguf")
}
