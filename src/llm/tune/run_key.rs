//! What an unfinished run depends on, and how two runs differ in it.
//!
//! A key has four lines: the release, the settings, the architecture, and a hash of the weights and the text.

/// One setting or line in which two keys differ.
pub(super) struct Difference<'a> {
    /// The setting's name, or else empty.
    pub(super) setting: &'a str,
    pub(super) words: String,
}

/// The fields of `Name { a: 1, b: Inner { c: 2, d: 3 } }`, each with its value.
fn fields(line: &str) -> Vec<(&str, &str)> {
    let (inner, mut depth) = (line.split_once('{').map_or("", |parts| parts.1), 0);
    let ends_a_field = |letter: char| {
        depth += i32::from("{([".contains(letter)) - i32::from("})]".contains(letter));
        depth < 0 || depth == 0 && letter == ','
    };
    inner
        .split(ends_a_field)
        .filter_map(|field| field.trim().split_once(": "))
        .collect()
}

fn value<'a>(fields: &[(&str, &'a str)], name: &str) -> Option<&'a str> {
    fields
        .iter()
        .find(|field| field.0 == name)
        .map(|field| field.1)
}

/// A value as a user would write it.
fn plain(value: &str) -> &str {
    match value.strip_prefix("Some(") {
        Some(inner) => inner.strip_suffix(')').unwrap_or(inner),
        None if value == "None" => "unset",
        None => value,
    }
}

pub(super) fn differences<'a>(earlier: &'a str, now: &'a str) -> Vec<Difference<'a>> {
    const LINES: [&str; 4] = [
        "the release",
        "the settings",
        "the model's configuration",
        "the weights or the text",
    ];
    let mut found = Vec::new();
    for (number, what) in LINES.into_iter().enumerate() {
        let [earlier, now] = [earlier, now].map(|key| key.lines().nth(number).unwrap_or(""));
        let (was, is) = (fields(earlier), fields(now));
        if number == 1 && !was.is_empty() {
            // A setting that is not listed is not set.
            let names = was
                .iter()
                .chain(is.iter().filter(|field| value(&was, field.0).is_none()));
            let values = names.map(|&(name, _)| {
                (
                    name,
                    [&was, &is].map(|all| value(all, name).unwrap_or("None")),
                )
            });
            let changed = values.filter(|(_, [was, is])| was != is);
            found.extend(changed.map(|(setting, [was, is])| Difference {
                setting,
                words: format!("`{setting}` (it was {}, and is {})", plain(was), plain(is)),
            }));
        } else if earlier != now {
            found.push(Difference {
                setting: "",
                words: what.to_owned(),
            });
        }
    }
    found
}
