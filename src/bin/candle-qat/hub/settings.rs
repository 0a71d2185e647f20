//! The environment variables that Hugging Face's own tools read. `hf-hub` knows only two of them.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use hf_hub::Cache;

pub struct Settings {
    pub cache: Cache,
    pub endpoint: String,
    pub token: Option<String>,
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

impl Settings {
    pub fn from_env() -> Result<Self> {
        let caches = path("XDG_CACHE_HOME").or_else(|| Some(std::env::home_dir()?.join(".cache")));
        let home = path("HF_HOME").or(caches.map(|caches| caches.join("huggingface")));
        let usual = home
            .context("there is no home folder for its cache; set HF_HOME")?
            .join("hub");
        let endpoint = text("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
        if !["http://", "https://"]
            .iter()
            .any(|scheme| endpoint.starts_with(scheme))
        {
            bail!("HF_ENDPOINT is {endpoint:?}, but must start with https:// or http://")
        }
        let is_on = |name: &&str| {
            text(name)
                .is_some_and(|value| ["1", "on", "yes", "true"].contains(&&*value.to_lowercase()))
        };
        Ok(Self {
            token: text("HF_TOKEN").or_else(|| Cache::new(usual.clone()).token()),
            cache: Cache::new(std::path::absolute(path("HF_HUB_CACHE").unwrap_or(usual))?),
            endpoint: endpoint.trim_end_matches('/').to_owned(),
            offline: ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"]
                .into_iter()
                .find(is_on),
        })
    }
}
