//! What a run will take in time, memory and disk, and the effort that fits them.

pub(crate) mod fit;
pub(crate) mod free;
pub(crate) mod machine;
pub(crate) mod seconds;
pub(crate) mod shape;
pub(crate) mod space;
