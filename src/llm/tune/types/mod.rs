//! Which type each matrix gets: by a format's name, or by measure within a size.

mod budget;
pub(crate) mod format;
pub(crate) mod layout;
pub(crate) mod menu;
mod presets;
