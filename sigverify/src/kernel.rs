//! Proves signatures valid, one per lane.
//!
//! The kernel answers "valid" or "not proved", and never "invalid". It says "valid" only for a
//! well-formed check whose key is on the curve, whose sum met no exceptional case, and whose
//! claim is exactly true. Nothing is randomised, and no check's answer depends on another's.

use crate::check::Check;
use crate::claim::{Claim, claims};
use crate::digits::{GENERATOR_WINDOWS, KEY_WINDOW_BITS, KEY_WINDOWS};
use crate::field::{Element, invert_all, square_root_candidates};
use crate::lanes::{Lanes, Mask, Task, includes};
use crate::point::{Affine, Jacobian, Scale};
use crate::table::{GENERATOR_TABLES, KeyTable};
use crate::uint::U256;

/// The most checks that share their inversions. It bounds the working memory.
pub(crate) const MAX_BATCH: usize = 256;

/// The b of y² = x³ + b.
const CURVE_B: U256 = U256([7, 0, 0, 0]);

/// The task of finding which checks the kernel can prove valid.
pub(crate) struct Prove<'a>(pub(crate) &'a [Check]);

impl Task for Prove<'_> {
    type Output = Vec<bool>;

    fn run<L: Lanes>(self) -> Vec<bool> {
        let mut proved = vec![false; self.0.len()];
        for (checks, proved) in self.0.chunks(MAX_BATCH).zip(proved.chunks_mut(MAX_BATCH)) {
            prove_batch::<L>(checks, proved);
        }
        proved
    }
}

fn prove_batch<L: Lanes>(checks: &[Check], proved: &mut [bool]) {
    let mut claims = claims(checks);
    let Some(&last) = claims.last() else { return };
    let count = claims.len();
    claims.resize(count.next_multiple_of(L::WIDTH), last);

    let mut groups = lift_keys::<L>(&claims);
    groups.iter_mut().for_each(Group::compare_x);
    compare_parity(&mut groups);

    for (i, claim) in claims[..count].iter().enumerate() {
        proved[claim.position] = includes(groups[i / L::WIDTH].standing, i % L::WIDTH);
    }
}

/// One claim per lane, on its way through the kernel.
struct Group<'a, L> {
    claims: &'a [Claim],
    /// The lanes that have passed every test so far. The others compute on, to no effect.
    standing: Mask,
    key: Affine<L>,
    r: Element<L>,
    /// a·G + b·P, once [`Group::compare_x`] has run.
    sum: Jacobian<L>,
}

/// Decompresses the keys. A lane falls if its key is not on the curve.
fn lift_keys<L: Lanes>(claims: &[Claim]) -> Vec<Group<'_, L>> {
    L::routine(
        #[inline(always)]
        || {
            let mut y_squares = Vec::with_capacity(claims.len() / L::WIDTH);
            for claims in claims.chunks_exact(L::WIDTH) {
                let (x, _) = Element::<L>::load(|lane| &claims[lane].key_x_and_r);
                let cube = x.square() * x;
                y_squares.push((cube.loose() + Element::splat(CURVE_B).loose()).carry());
            }

            let roots = square_root_candidates(&y_squares);
            let mut groups = Vec::with_capacity(roots.len());
            for (i, claims) in claims.chunks_exact(L::WIDTH).enumerate() {
                let (x, r) = Element::load(|lane| &claims[lane].key_x_and_r);
                let standing = roots[i].square().equals(y_squares[i]);
                let wrong_root = roots[i].is_odd() ^ L::mask(|lane| claims[lane].key_is_odd);
                let key = Affine { x, y: roots[i].negate_in(wrong_root) };
                groups.push(Group { claims, standing, key, r, sum: Jacobian::from_affine(key) });
            }
            groups
        },
    )
}

impl<L: Lanes> Group<'_, L> {
    /// Computes the sum. A lane falls if that met an exceptional case, or if its x is not r.
    fn compare_x(&mut self) {
        self.sum = linear_combination(self.claims, &self.key);
        self.standing &= L::routine(
            #[inline(always)]
            || !self.sum.z.is_zero() & self.sum.x.equals(self.r * self.sum.z.square()),
        );
    }

    /// The standing lanes whose sum must have an even y.
    fn awaiting_parity(&self) -> Mask {
        let lanes = self.claims.iter().enumerate();
        self.standing & lanes.fold(0, |mask, (i, claim)| mask | Mask::from(claim.needs_even_y) << i)
    }
}

/// a·G + b·P on the true curve, or Z = 0, by one chain of doublings for all four half-scalars.
pub(crate) fn linear_combination<L: Lanes>(claims: &[Claim], key: &Affine<L>) -> Jacobian<L> {
    const STRIDE: usize = KEY_WINDOWS / GENERATOR_WINDOWS;
    const TOP: usize = KEY_WINDOWS - 1;
    let generator_tables = &*GENERATOR_TABLES;
    L::routine(
        #[inline(always)]
        || {
            let claims = &claims[..L::WIDTH];
            let table = KeyTable::new(key);
            let onto_table_curve = Scale::by(table.scale);
            let mut sum = Jacobian::from_affine(*key);
            for window in (0..=TOP).rev() {
                let first = table.multiple(|lane| claims[lane].key_digits[0][window]);
                if window == TOP {
                    sum = Jacobian::from_affine(first);
                } else {
                    sum.double(KEY_WINDOW_BITS);
                    sum.add(&first);
                }
                sum.add(&table.lambda_multiple(|lane| claims[lane].key_digits[1][window]));

                if window % STRIDE == 0 {
                    for (half, table) in generator_tables.iter().enumerate() {
                        let digit =
                            |lane: usize| claims[lane].generator_digits[half][window / STRIDE];
                        sum.add(&onto_table_curve.apply(&table.multiple(digit)));
                    }
                }
            }
            Jacobian { z: sum.z * table.scale, ..sum }
        },
    )
}

/// A lane falls if its sum must have an even y and does not.
fn compare_parity<L: Lanes>(groups: &mut [Group<'_, L>]) {
    let mut groups: Vec<_> = groups.iter_mut().filter(|g| g.awaiting_parity() != 0).collect();
    if groups.is_empty() {
        return;
    }
    let z_values: Vec<_> = groups.iter().map(|group| group.sum.z).collect();
    let z_inverses = invert_all(&z_values);
    L::routine(
        #[inline(always)]
        || {
            for (group, &inverse) in groups.iter_mut().zip(&z_inverses) {
                let y = inverse.square() * (inverse * group.sum.y);
                group.standing &= !(group.awaiting_parity() & y.is_odd());
            }
        },
    );
}
