//! Patterns for the names of layers and tensors.

/// Whether `pattern` matches `name` or a dotted prefix of it. `*` stands for any text.
pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    let ends = name
        .match_indices(['.', '/'])
        .map(|(at, _)| at)
        .chain([name.len()]);
    ends.into_iter()
        .any(|end| matches_whole(pattern, &name[..end]))
}

pub(super) fn matches_whole(pattern: &str, text: &str) -> bool {
    let (Some((head, _)), Some((front, tail))) =
        (pattern.split_once('*'), pattern.rsplit_once('*'))
    else {
        return pattern == text;
    };
    let middle = text
        .strip_prefix(head)
        .and_then(|rest| rest.strip_suffix(tail));
    let skip_past = |rest, piece: &str| str::split_once(rest, piece).map(|(_, after)| after);
    middle
        .and_then(|middle| front.split('*').skip(1).try_fold(middle, skip_past))
        .is_some()
}

/// The characters to change in `pattern` for it to match `name`. None are counted for a front that it lacks.
pub(super) fn distance(pattern: &str, name: &str) -> usize {
    if matches(&format!("*.{pattern}"), name) {
        return 0;
    }
    let ends = name
        .match_indices('.')
        .map(|(at, _)| at)
        .chain([name.len()]);
    let distances = ends.map(|end| strsim::osa_distance(pattern, &name[..end]));
    distances.min().unwrap_or(usize::MAX)
}
