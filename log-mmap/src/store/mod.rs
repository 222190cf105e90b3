//! The files of a log: how they are named, changed, locked, mapped and cached.

pub(crate) mod folder;
pub(crate) mod map;
pub(crate) mod mark_file;
pub(crate) mod segment;
pub(crate) mod shared;
pub(crate) mod storage;
pub(crate) mod survey;
