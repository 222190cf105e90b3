//! The group law on y² = x³ + b, one point per lane, with no branches.
//!
//! The formulas do not mention b. They therefore hold on every scaled copy of secp256k1, the
//! image of (x, y) ↦ (x·s², y·s³), where (X, Y, Z) stands for the true point (X, Y, Z·s).
//!
//! They do not cover infinity, nor the sum of equal or opposite points. Each such case gives
//! Z = 0, and every later Z is a multiple of the one before. So **a result whose Z is not zero
//! met no exceptional case, and is right**.

use crate::field::{Element, Wide};
use crate::lanes::Lanes;
use crate::uint::U256;

/// The point (x, y).
#[derive(Clone, Copy)]
pub(crate) struct Affine<L> {
    pub(crate) x: Element<L>,
    pub(crate) y: Element<L>,
}

/// The point (x / z², y / z³), or no point at all if z is zero.
#[derive(Clone, Copy)]
pub(crate) struct Jacobian<L> {
    pub(crate) x: Element<L>,
    pub(crate) y: Element<L>,
    pub(crate) z: Element<L>,
}

/// The map (x, y) ↦ (x·s², y·s³).
#[derive(Clone, Copy)]
pub(crate) struct Scale<L> {
    squared: Element<L>,
    cubed: Element<L>,
}

impl<L: Lanes> Scale<L> {
    #[inline(always)]
    pub(crate) fn by(s: Element<L>) -> Self {
        let squared = s.square();
        Scale { squared, cubed: squared * s }
    }

    #[inline(always)]
    pub(crate) fn apply(&self, point: &Affine<L>) -> Affine<L> {
        Affine { x: point.x * self.squared, y: point.y * self.cubed }
    }
}

impl<L: Lanes> Jacobian<L> {
    #[inline(always)]
    pub(crate) fn from_affine(Affine { x, y }: Affine<L>) -> Self {
        Jacobian { x, y, z: Element::splat(U256::ONE) }
    }

    /// Doubles the point `times` times, each for three products and four squares.
    pub(crate) fn double(&mut self, times: u32) {
        L::routine(
            #[inline(always)]
            || {
                let Jacobian { mut x, mut y, mut z } = *self;
                for _ in 0..times {
                    let xx = Wide::square(x).fold();
                    let slope = (xx.doubled() + xx).carry(); // 3x²
                    let yy2 = Wide::square(y).fold().doubled().carry(); // 2y²
                    z = Wide::product(y, z).fold().doubled().carry();

                    let slope_squared = Wide::square(slope).fold();
                    let scaled_x = Wide::product(x, yy2).fold().doubled(); // 4xy²
                    let new_x = slope_squared - scaled_x.doubled();
                    let run = (new_x - scaled_x).carry();
                    let yyyy4 = Wide::square(yy2);
                    x = new_x.carry();
                    y = (-(Wide::product(slope, run) + yyyy4 + yyyy4).fold()).carry();
                }
                *self = Jacobian { x, y, z };
            },
        );
    }

    /// Adds `other`, for eight products and three squares.
    pub(crate) fn add(&mut self, other: &Affine<L>) {
        L::routine(
            #[inline(always)]
            || {
                let zz = self.z.square();
                let minus_y = -self.y;
                let zzz = zz * self.z;
                // Zero just when the points are equal or opposite.
                let dx = (Wide::product(other.x, zz).fold() - self.x.loose()).carry();
                let dy = (Wide::product(other.y, zzz).fold() + minus_y.loose()).carry();

                let dx_squared = dx.square();
                self.z = self.z * dx;
                let dx_cubed = dx_squared * dx;
                let scaled_x = Wide::product(self.x, dx_squared).fold();
                let new_x = Wide::square(dy).fold() - (dx_cubed.loose() + scaled_x.doubled());
                let run = (scaled_x - new_x).carry();
                let minus_scaled_y = Wide::product(minus_y, dx_cubed);
                self.x = new_x.carry();
                self.y = (Wide::product(dy, run) + minus_scaled_y).fold().carry();
            },
        );
    }
}

/// The sum of two points, on the curve scaled by their difference in x.
pub(crate) struct ScaledSum<L> {
    /// The sum.
    pub(crate) sum: Affine<L>,
    /// The first operand, on the same curve as the sum.
    pub(crate) first: Affine<L>,
    /// The factor by which the curve was scaled: zero if the points are equal or opposite.
    pub(crate) scale: Element<L>,
}

impl<L: Lanes> ScaledSum<L> {
    /// Meloni's addition of points that share a Z, for four products and two squares.
    #[inline(always)]
    pub(crate) fn of(first: &Affine<L>, second: &Affine<L>) -> Self {
        let dx = (second.x.loose() - first.x.loose()).carry();
        let dy = (second.y.loose() - first.y.loose()).carry();
        let dx_squared = dx.square();
        let dy_squared = Wide::square(dy).fold();
        let first_x = Wide::product(first.x, dx_squared).fold();
        let second_x = Wide::product(second.x, dx_squared).fold();

        let x = dy_squared - (first_x + second_x);
        let dx_cubed = (second_x - first_x).carry();
        let run = (first_x - x).carry();
        let first_y = Wide::product(first.y, dx_cubed).fold();
        let y = Wide::product(dy, run).fold() - first_y;
        ScaledSum {
            sum: Affine { x: x.carry(), y: y.carry() },
            first: Affine { x: first_x.carry(), y: first_y.carry() },
            scale: dx,
        }
    }
}
