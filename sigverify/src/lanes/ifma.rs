//! Eight lanes in an AVX-512 register. This is all the `unsafe` code of the crate.
//!
//! None of it touches memory through a pointer. The one obligation is that the CPU has the
//! instructions, and privacy meets it: [`Zmm`] cannot be named outside this module and leaves it
//! only through [`Ifma::run`], and only [`Ifma::detect`] makes an [`Ifma`]. So code that mentions
//! `Zmm` runs only after detection.

use std::arch::x86_64::*;
use std::ops::{Add, BitAnd, BitOr, Shl, Shr, Sub};

use super::{Lanes, Mask, Task};

/// Proof that the CPU and the operating system support AVX-512 IFMA.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ifma(());

impl Ifma {
    /// The number of lanes.
    pub(crate) const WIDTH: usize = 8;

    /// Asks the CPU.
    pub(crate) fn detect() -> Option<Ifma> {
        let supported =
            is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512ifma");
        supported.then_some(Ifma(()))
    }

    /// Runs `task` on the vector unit.
    pub(crate) fn run<T: Task>(self, task: T) -> T::Output {
        task.run::<Zmm>()
    }
}

#[derive(Clone, Copy)]
struct Zmm(__m512i);

/// Calls a function whose only requirement is AVX-512F and IFMA.
macro_rules! detected {
    ($call:expr) => {
        // SAFETY: used only in methods of `Zmm`, which run only after `Ifma::detect` found both
        // features (see the module's documentation).
        unsafe { $call }
    };
}

macro_rules! operator {
    ($trait:ident, $method:ident, $intrinsic:ident) => {
        impl $trait for Zmm {
            type Output = Zmm;

            #[inline(always)]
            fn $method(self, other: Zmm) -> Zmm {
                Zmm(detected!($intrinsic(self.0, other.0)))
            }
        }
    };
}

macro_rules! shift {
    ($trait:ident, $method:ident, $intrinsic:ident) => {
        impl $trait<u32> for Zmm {
            type Output = Zmm;

            #[inline(always)]
            fn $method(self, bits: u32) -> Zmm {
                let bits = Zmm::splat(bits.into());
                Zmm(detected!($intrinsic(self.0, bits.0)))
            }
        }
    };
}

operator!(Add, add, _mm512_add_epi64);
operator!(Sub, sub, _mm512_sub_epi64);
operator!(BitAnd, bitand, _mm512_and_si512);
operator!(BitOr, bitor, _mm512_or_si512);
shift!(Shl, shl, _mm512_sllv_epi64);
shift!(Shr, shr, _mm512_srlv_epi64);

impl Zmm {
    #[inline(always)]
    fn from_words(words: [u64; 8]) -> Zmm {
        // SAFETY: both types are 64 bytes of plain data, and every bit pattern is valid in each.
        Zmm(unsafe { std::mem::transmute::<[u64; 8], __m512i>(words) })
    }

    /// Deals out the lanes of the first four vectors alternately with those of the last four.
    /// Doing so three times transposes the matrix.
    #[inline(always)]
    fn riffle(vectors: [Zmm; 8]) -> [Zmm; 8] {
        let front = Zmm::from_words([0, 8, 1, 9, 2, 10, 3, 11]).0;
        let back = Zmm::from_words([4, 12, 5, 13, 6, 14, 7, 15]).0;
        let mut riffled = vectors;
        for i in 0..4 {
            let (a, b) = (vectors[i].0, vectors[i + 4].0);
            riffled[2 * i] = Zmm(detected!(_mm512_permutex2var_epi64(a, front, b)));
            riffled[2 * i + 1] = Zmm(detected!(_mm512_permutex2var_epi64(a, back, b)));
        }
        riffled
    }
}

#[target_feature(enable = "avx512f,avx512ifma")]
#[inline(never)]
fn with_ifma<T>(body: impl FnOnce() -> T) -> T {
    body()
}

impl Lanes for Zmm {
    const WIDTH: usize = Ifma::WIDTH;

    #[inline(always)]
    fn routine<T>(body: impl FnOnce() -> T) -> T {
        detected!(with_ifma(body))
    }

    #[inline(always)]
    fn splat(value: u64) -> Zmm {
        Zmm(detected!(_mm512_set1_epi64(value.cast_signed())))
    }

    #[inline(always)]
    fn from_fn(value: impl Fn(usize) -> u64) -> Zmm {
        let mut words = [0; 8];
        for (lane, word) in words.iter_mut().enumerate() {
            *word = value(lane);
        }
        Zmm::from_words(words)
    }

    // Eight loads and 24 shuffles: far cheaper than eight gather instructions.
    #[inline(always)]
    fn transpose<'a>(row: impl Fn(usize) -> &'a [u64; 8]) -> [Zmm; 8] {
        let mut rows = [Zmm::splat(0); 8];
        for (lane, vector) in rows.iter_mut().enumerate() {
            *vector = Zmm::from_words(*row(lane));
        }
        Zmm::riffle(Zmm::riffle(Zmm::riffle(rows)))
    }

    #[inline(always)]
    fn add_low_product(self, a: Zmm, b: Zmm) -> Zmm {
        Zmm(detected!(_mm512_madd52lo_epu64(self.0, a.0, b.0)))
    }

    #[inline(always)]
    fn add_high_product(self, a: Zmm, b: Zmm) -> Zmm {
        Zmm(detected!(_mm512_madd52hi_epu64(self.0, a.0, b.0)))
    }

    #[inline(always)]
    fn equals(self, value: u64) -> Mask {
        let value = Zmm::splat(value);
        detected!(_mm512_cmpeq_epi64_mask(self.0, value.0))
    }

    #[inline(always)]
    fn select(mask: Mask, inside: Zmm, outside: Zmm) -> Zmm {
        Zmm(detected!(_mm512_mask_blend_epi64(mask, outside.0, inside.0)))
    }
}
