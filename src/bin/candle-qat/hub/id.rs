//! `OWNER/NAME`, with `@REVISION` and `/FILE.gguf` if wanted.

pub struct HubId<'a> {
    pub repository: String,
    /// A branch, a tag or a commit.
    pub revision: &'a str,
    pub file: Option<&'a str>,
}

/// Whether each part of a path is safe both in a URL and inside the cache.
pub fn is_plain(path: &str) -> bool {
    path.split('/').all(|name| {
        let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-_.+".contains(letter);
        !name.is_empty() && !name.starts_with('.') && name.chars().all(is_allowed)
    })
}

pub fn is_gguf(name: &str) -> bool {
    name.ends_with(".gguf")
}

impl<'a> HubId<'a> {
    pub fn parse(model: &'a str) -> Option<Self> {
        let mut parts = model.splitn(3, '/');
        let (owner, versioned, file) = (parts.next()?, parts.next()?, parts.next());
        let (name, revision) = versioned.split_once('@').unwrap_or((versioned, "main"));
        // `models/tiny.gguf` is a mistyped path, not a repository.
        let fits = file.map_or(!is_gguf(name), is_gguf);
        let are_plain = [owner, name, revision]
            .into_iter()
            .chain(file)
            .all(is_plain);
        (fits && are_plain).then(|| Self {
            repository: format!("{owner}/{name}"),
            revision,
            file,
        })
    }
}
