//! Which kinds of input a workload spends.

use std::fmt;

use crate::wallet::{Key, Kind};

/// The 7,972 inputs of Bitcoin's block 866,342. The 97 that spend a script through P2SH or
/// P2WSH are mostly multisig, and all count as that.
const REAL_BLOCK: [(Kind, u64); 6] = [
    (Kind::P2wpkh, 4374),
    (Kind::P2tr, 2223),
    (Kind::P2pkh, 905),
    (Kind::P2shP2wpkh, 223),
    (Kind::Tapscript, 150),
    (Kind::Multisig, 97),
];
const REAL_BLOCK_INPUTS: u64 = 7972;
/// Coprime with the input count and near its golden section, so every stretch has the same mix.
const STRIDE: u64 = 4927;

/// The inputs of a workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mix {
    /// Native segwit, signed with ECDSA.
    P2wpkh,
    /// Taproot's key path, signed with Schnorr.
    P2tr,
    /// The inputs of a real Bitcoin block in proportion, with multisig and tapscript.
    Mixed,
}

impl Mix {
    /// The keys of the payments from number `first` on. All of one `seed`'s keys differ.
    pub fn keys(self, seed: &Key, first: usize) -> impl Iterator<Item = Key> + use<> {
        let first = first as u64;
        seed.sequence(first).zip(first..).map(move |(key, at)| Key { kind: self.kind(at), ..key })
    }

    /// The most bytes that one of its payments takes.
    pub(super) fn max_payment_len(self) -> usize {
        match self {
            Mix::P2wpkh => 223,
            Mix::P2tr => 205,
            Mix::Mixed => 393,
        }
    }

    fn kind(self, payment: u64) -> Kind {
        match self {
            Mix::P2wpkh => Kind::P2wpkh,
            Mix::P2tr => Kind::P2tr,
            Mix::Mixed => {
                let input = payment * STRIDE % REAL_BLOCK_INPUTS;
                let mut end = 0;
                let share = REAL_BLOCK.into_iter().find(|(_, count)| {
                    end += count;
                    input < end
                });
                share.expect("the shares add up to the input count").0
            }
        }
    }
}

impl fmt::Display for Mix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Mix::P2wpkh => "p2wpkh",
            Mix::P2tr => "p2tr",
            Mix::Mixed => "mixed",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mixed_has_the_real_blocks_proportions() {
        for (kind, count) in REAL_BLOCK {
            let found = (0..REAL_BLOCK_INPUTS).filter(|&at| Mix::Mixed.kind(at) == kind).count();
            assert_eq!(found as u64, count, "{kind:?}");
        }
    }
}
