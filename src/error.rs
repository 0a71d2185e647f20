//! Says where an error happened.

use std::fmt::Display;
use std::path::Path;

use candle_core::{Error, Result};

pub(crate) trait Locate<T>: Sized {
    /// Puts `place` before the message.
    fn at(self, place: impl Display) -> Result<T>;

    fn in_file(self, path: &Path) -> Result<T> {
        self.at(path.display())
    }

    fn in_layer(self, name: &str) -> Result<T> {
        self.at(format_args!("layer `{name}`"))
    }
}

impl<T, E: Into<Error>> Locate<T> for std::result::Result<T, E> {
    fn at(self, place: impl Display) -> Result<T> {
        self.map_err(|error| Error::Msg(format!("{place}: {}", cause(&error.into()))))
    }
}

/// An error's message, without the backtrace that candle may have put into it.
pub(crate) fn cause(error: &Error) -> String {
    match error {
        Error::WithBacktrace { inner, .. } => inner.to_string(),
        error => error.to_string(),
    }
}

/// Names for a message, cut short if there are very many.
pub(crate) fn listing<S: AsRef<str>>(names: impl IntoIterator<Item = S>) -> String {
    const SHOWN: usize = 40;
    let names: Vec<S> = names.into_iter().collect();
    let shown: Vec<&str> = names.iter().take(SHOWN).map(AsRef::as_ref).collect();
    match names.len() {
        0 => "none".to_owned(),
        1..=SHOWN => shown.join(", "),
        all => format!("{} and {} more", shown.join(", "), all - SHOWN),
    }
}
