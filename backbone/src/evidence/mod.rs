//! What a node does about a mint that has signed something false.

mod charges;
pub(crate) mod checks;
mod convictions;

pub(crate) use charges::Charges;
pub(crate) use convictions::Convictions;
