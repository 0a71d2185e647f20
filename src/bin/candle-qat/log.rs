//! What the command prints. A reader that has gone away, as `head` does, ends no run.

use std::fmt::Display;
use std::io::{ErrorKind, Result, Write};

/// Writes a line to standard error, if that can be done.
pub fn say(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Writes a result to standard output.
pub fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}
