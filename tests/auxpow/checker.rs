//! An auxiliary chain's check of an AuxPoW proof, from the format's description.
//!
//! It reads plain bytes, and uses nothing but SHA-256.

use bitcoin::hashes::{Hash as _, sha256};

type Hash = [u8; 32];

const MAGIC: &[u8] = b"\xfa\xbemm";

/// Why a proof is refused.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    Malformed,
    NotTheCoinbase,
    NotInTheParent,
    OtherParentHash,
    ParentOfOurChain,
    TooLittleWork,
    NotOneMagic,
    OtherRoot,
    OtherSize,
    OtherSlot,
}

/// What a good proof shows.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Proven {
    /// The parent's hash, as it is shown.
    pub(crate) parent: String,
    pub(crate) coinbase_levels: usize,
    pub(crate) tree_size: u32,
}

/// The least work that any chain asks for: regtest's target, as it is shown.
pub(crate) const EASIEST: Hash = {
    let mut target = [0; 32];
    (target[0], target[1], target[2]) = (0x7f, 0xff, 0xff);
    target
};

/// Checks `proof` for the block of chain `chain_id` whose hash is shown as `shown_hash`.
pub(crate) fn check(
    proof: &[u8],
    chain_id: u32,
    shown_hash: &str,
    target: Hash,
) -> Result<Proven, Flaw> {
    let Parsed { coinbase, script, parent_hash, to_parent, to_root, header } =
        Reader(proof).proof().ok_or(Flaw::Malformed)?;
    let block: Hash = const_hex::decode_to_array(shown_hash).unwrap();

    require(to_parent.sides == 0, Flaw::NotTheCoinbase)?;
    require(to_parent.climb(hash(coinbase)) == header[36..68], Flaw::NotInTheParent)?;
    require(parent_hash == hash(header), Flaw::OtherParentHash)?;
    require(Reader(header).u32().unwrap() >> 16 != chain_id, Flaw::ParentOfOurChain)?;
    require(reversed(parent_hash) <= target, Flaw::TooLittleWork)?;

    let root = reversed(to_root.climb(reversed(block)));
    let [magic_at] = places(script, MAGIC)[..] else { return Err(Flaw::NotOneMagic) };
    require(places(script, &root).first() == Some(&(magic_at + 4)), Flaw::OtherRoot)?;
    let mut after = Reader(&script[magic_at + 36..]);
    let (size, nonce) = after.u32().zip(after.u32()).ok_or(Flaw::Malformed)?;
    require(to_root.hashes.len() <= 30 && size == 1 << to_root.hashes.len(), Flaw::OtherSize)?;

    let mut random = u64::from(nonce);
    random = (random * 1_103_515_245 + 12_345 + u64::from(chain_id)) % (1 << 32);
    random = (random * 1_103_515_245 + 12_345) % (1 << 32);
    require(u64::from(to_root.sides) == random % u64::from(size), Flaw::OtherSlot)?;
    let parent = const_hex::encode(reversed(parent_hash));
    Ok(Proven { parent, coinbase_levels: to_parent.hashes.len(), tree_size: size })
}

fn require(holds: bool, flaw: Flaw) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(flaw) }
}

fn hash(bytes: &[u8]) -> Hash {
    sha256::Hash::hash(sha256::Hash::hash(bytes).as_byte_array()).to_byte_array()
}

fn reversed(mut hash: Hash) -> Hash {
    hash.reverse();
    hash
}

fn places(bytes: &[u8], wanted: &[u8]) -> Vec<usize> {
    (0..bytes.len()).filter(|&at| bytes[at..].starts_with(wanted)).collect()
}

struct Parsed<'a> {
    coinbase: &'a [u8],
    script: &'a [u8],
    parent_hash: Hash,
    to_parent: Branch,
    to_root: Branch,
    header: &'a [u8],
}

struct Branch {
    hashes: Vec<Hash>,
    /// A set bit puts that level's hash on the left.
    sides: u32,
}

impl Branch {
    fn climb(&self, mut node: Hash) -> Hash {
        let mut sides = self.sides;
        for &other in &self.hashes {
            node = hash(&if sides & 1 == 1 { [other, node] } else { [node, other] }.concat());
            sides >>= 1;
        }
        node
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn u32(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.take(4)?.try_into().ok()?))
    }

    fn hash(&mut self) -> Option<Hash> {
        self.take(32)?.try_into().ok()
    }

    /// A compact size. Nothing in these proofs needs more than its one-byte form.
    fn count(&mut self) -> Option<usize> {
        Some(self.take(1)?[0].into()).filter(|&count| count < 0xfd)
    }

    fn script(&mut self) -> Option<&'a [u8]> {
        let len = self.count()?;
        self.take(len)
    }

    fn branch(&mut self) -> Option<Branch> {
        let hashes = (0..self.count()?).map(|_| self.hash()).collect::<Option<_>>()?;
        Some(Branch { hashes, sides: self.u32()? })
    }

    /// Reads a transaction of one input and no witness, and gives that input's script.
    fn coinbase(&mut self) -> Option<&'a [u8]> {
        let _version = self.u32()?;
        self.count().filter(|&inputs| inputs == 1)?;
        let (_outpoint, script, _sequence) = (self.take(36)?, self.script()?, self.u32()?);
        for _ in 0..self.count()? {
            let (_value, _script) = (self.take(8)?, self.script()?);
        }
        let _lock_time = self.u32()?;
        Some(script)
    }

    fn proof(mut self) -> Option<Parsed<'a>> {
        let (all, script) = (self.0, self.coinbase()?);
        let parsed = Parsed {
            coinbase: &all[..all.len() - self.0.len()],
            script,
            parent_hash: self.hash()?,
            to_parent: self.branch()?,
            to_root: self.branch()?,
            header: self.take(80)?,
        };
        self.0.is_empty().then_some(parsed)
    }
}
