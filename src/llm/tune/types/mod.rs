//! Which type each matrix gets: by a format's name, or by measure within a size.

mod budget;
pub(crate) mod candidates;
pub(crate) mod format;
pub(crate) mod layout;
mod presets;
