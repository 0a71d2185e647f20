//! The environment variables that Hugging Face's own tools read.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use reqwest::Url;

pub struct Settings {
    pub cache: PathBuf,
    pub endpoint: Url,
    pub token: Option<String>,
    /// How long the Hub may take to answer a question, and how long a transfer may stall.
    pub patience: Duration,
    pub stall: Duration,
    /// The variable that forbids the network, if one does.
    pub offline: Option<&'static str>,
}

fn text(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn path(name: &str) -> Option<PathBuf> {
    let path = PathBuf::from(std::env::var_os(name).filter(|value| !value.is_empty())?);
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => Some(home.join(rest)),
        _ => Some(path),
    }
}

fn is_on(name: &&str) -> bool {
    text(name).is_some_and(|value| ["1", "on", "yes", "true"].contains(&&*value.to_lowercase()))
}

fn seconds(name: &str) -> Result<Duration> {
    const USUAL: u32 = 20;
    match text(name).map_or(Ok(USUAL), |value| value.parse()) {
        Ok(seconds @ 1..) => Ok(Duration::from_secs(seconds.into())),
        _ => bail!("{name} must be a whole number of seconds, such as {USUAL}"),
    }
}

impl Settings {
    pub fn from_env() -> Result<Self> {
        let caches = path("XDG_CACHE_HOME").or_else(|| Some(std::env::home_dir()?.join(".cache")));
        let home = path("HF_HOME").or(caches.map(|caches| caches.join("huggingface")));
        let in_home = |name: &str| home.as_ref().map(|home| home.join(name));
        let cache = path("HF_HUB_CACHE")
            .or(path("HUGGINGFACE_HUB_CACHE"))
            .or(in_home("hub"));
        let address = text("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
        let endpoint = Url::parse(&address)
            .ok()
            .filter(|url| ["http", "https"].contains(&url.scheme()));
        let saved = || {
            let token =
                std::fs::read_to_string(path("HF_TOKEN_PATH").or(in_home("token"))?).ok()?;
            Some(token.trim_start_matches('\u{feff}').trim().to_owned())
                .filter(|token| !token.is_empty())
        };
        let token = text("HF_TOKEN")
            .or(text("HUGGING_FACE_HUB_TOKEN"))
            .or_else(saved);
        Ok(Self {
            cache: std::path::absolute(
                cache.context("there is no home folder for its cache; set HF_HOME")?,
            )?,
            endpoint: endpoint.with_context(|| {
                format!("HF_ENDPOINT is {address:?}, but must start with https:// or http://")
            })?,
            token: token.filter(|_| !is_on(&"HF_HUB_DISABLE_IMPLICIT_TOKEN")),
            patience: seconds("HF_HUB_ETAG_TIMEOUT")?,
            stall: seconds("HF_HUB_DOWNLOAD_TIMEOUT")?,
            offline: ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"]
                .into_iter()
                .find(is_on),
        })
    }
}
