//! Which type each matrix gets: by a format's name, or by measure within a size.

pub(crate) mod candidates;
pub(crate) mod format;
pub(crate) mod layout;
mod presets;
