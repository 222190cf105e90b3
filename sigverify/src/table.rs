//! The odd multiples of a public key and of the generator, looked up by signed digit.
//!
//! A key's multiples are affine on a scaled copy of the curve, which saves the inversion that
//! would make them affine on the true one. The generator's are mapped onto that copy as they are
//! read.

use std::sync::LazyLock;

use secp256k1::{PublicKey, SECP256K1, SecretKey};

use crate::digits::{Digit, GENERATOR_WINDOW_BITS, HALF_BITS, KEY_WINDOW_BITS};
use crate::field::{Element, Pair};
use crate::lanes::Lanes;
use crate::point::{Affine, Jacobian, Scale, ScaledSum};
use crate::uint::U256;

const KEY_ENTRIES: usize = 1 << (KEY_WINDOW_BITS - 1);
const GENERATOR_ENTRIES: usize = 1 << (GENERATOR_WINDOW_BITS - 1);

/// The cube root of one modulo p for which λ·(x, y) = (β·x, y).
const BETA: U256 =
    U256::from_halves(0x7ae96a2b_657c0710_6e64479e_ac3434e9, 0x9cf04975_12f58995_c1396c28_719501ee);

/// P, 3P, ... 31P for the key P of each lane.
pub(crate) struct KeyTable<L> {
    entries: [Affine<L>; KEY_ENTRIES],
    /// The factor by which the entries' curve is scaled: zero if any step was exceptional.
    pub(crate) scale: Element<L>,
}

impl<L: Lanes> KeyTable<L> {
    #[inline(always)]
    pub(crate) fn new(key: &Affine<L>) -> Self {
        let mut twice = Jacobian::from_affine(*key);
        twice.double(1);
        let mut step = Affine { x: twice.x, y: twice.y };

        // Each entry lies on the curve of the one before, scaled by that one's ratio.
        let mut entries = [Scale::by(twice.z).apply(key); KEY_ENTRIES];
        let mut ratios = [twice.z; KEY_ENTRIES - 1];
        for i in 0..KEY_ENTRIES - 1 {
            let next = ScaledSum::of(&step, &entries[i]);
            (step, entries[i + 1], ratios[i]) = (next.first, next.sum, next.scale);
        }

        // Bring them all to the curve of the last.
        let mut scale = Element::splat(U256::ONE);
        for (entry, &ratio) in entries.iter_mut().zip(&ratios).rev() {
            scale = scale * ratio;
            *entry = Scale::by(scale).apply(entry);
        }
        KeyTable { entries, scale: scale * twice.z }
    }

    /// `digit(i)`·P in lane `i`.
    #[inline(always)]
    pub(crate) fn multiple(&self, digit: impl Fn(usize) -> Digit) -> Affine<L> {
        // Blending every entry in is cheaper than ten gather instructions.
        let index = L::from_fn(|lane| digit(lane).index() as u64);
        let Affine { mut x, mut y } = self.entries[0];
        for i in 1..KEY_ENTRIES {
            let wanted = index.equals(i as u64);
            x = Element::select(wanted, &self.entries[i].x, &x);
            y = Element::select(wanted, &self.entries[i].y, &y);
        }
        Affine { x, y: y.negate_in(L::mask(|lane| digit(lane).is_negative())) }
    }

    /// `digit(i)`·λ·P in lane `i`.
    #[inline(always)]
    pub(crate) fn lambda_multiple(&self, digit: impl Fn(usize) -> Digit) -> Affine<L> {
        let Affine { x, y } = self.multiple(digit);
        Affine { x: x * Element::splat(BETA), y }
    }
}

/// B, 3B, ... 1023B for a fixed point B, on the true curve: 32 KiB.
pub(crate) struct GeneratorTable(Box<[Pair; GENERATOR_ENTRIES]>);

/// The tables of G and of 2^130·G. libsecp256k1 computes them, on first use.
pub(crate) static GENERATOR_TABLES: LazyLock<[GeneratorTable; 2]> =
    LazyLock::new(|| [GeneratorTable::new(0), GeneratorTable::new(HALF_BITS)]);

impl GeneratorTable {
    /// The table of 2^`exponent`·G.
    fn new(exponent: u32) -> Self {
        let power_of_two = |exponent| {
            let scalar = SecretKey::from_slice(&U256::power_of_two(exponent).to_be_bytes());
            scalar.expect("the power is below the order").public_key(SECP256K1)
        };
        let step = power_of_two(exponent + 1);
        let mut multiple: PublicKey = power_of_two(exponent);
        GeneratorTable(Box::new(std::array::from_fn(|_| {
            let [_, coordinates @ ..] = multiple.serialize_uncompressed();
            multiple = multiple.combine(&step).expect("no small multiple is infinite");
            let (x, y) = U256::pair_from_be_bytes(&coordinates);
            Pair::new(x, y)
        })))
    }

    /// `digit(i)`·B in lane `i`.
    #[inline(always)]
    pub(crate) fn multiple<L: Lanes>(&self, digit: impl Fn(usize) -> Digit) -> Affine<L> {
        let (x, y) = Element::load(|lane| &self.0[digit(lane).index()]);
        Affine { x, y: y.negate_in(L::mask(|lane| digit(lane).is_negative())) }
    }
}
