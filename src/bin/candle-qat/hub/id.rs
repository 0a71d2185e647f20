//! `OWNER/NAME`, with `@REVISION` and `/FILE.gguf` if wanted.

pub struct HubId<'a> {
    pub repository: String,
    /// A branch, a tag, a commit, or a reference such as `refs/pr/3`.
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
        let (owner, rest) = model.split_once('/')?;
        let (name, rest) = rest.split_at(rest.find(['@', '/']).unwrap_or(rest.len()));
        let (revision, file) = match (rest.strip_prefix('@'), is_gguf(rest)) {
            (None, _) => ("main", rest.strip_prefix('/')),
            (Some(revision), false) => (revision, None),
            // Before a file, a revision is one segment, or three as in `refs/pr/3`.
            (Some(both), true) => {
                let (end, _) =
                    both.match_indices('/')
                        .nth(if both.starts_with("refs/") { 2 } else { 0 })?;
                (&both[..end], Some(&both[end + 1..]))
            }
        };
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
