//! What a node does about a mint that has signed something false.

pub(crate) mod checks;
