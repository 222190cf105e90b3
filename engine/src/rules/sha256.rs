//! SHA-256 from any midstate, and for sixteen messages at once that end in the same blocks.

#![allow(unsafe_code)]

use sha2::digest::generic_array::GenericArray;

pub(super) const BLOCK_LEN: usize = 64;
pub(super) const LANES: usize = 16;

/// A hash that has taken whole blocks.
pub(super) type Midstate = [u32; 8];

pub(super) const START: Midstate = roots_of_primes(2);

/// The first 32 bits of the fractions of these roots of the first primes, as FIPS 180-4 has them.
const fn roots_of_primes<const COUNT: usize>(degree: u32) -> [u32; COUNT] {
    let (mut roots, mut found, mut number) = ([0; COUNT], 0, 2u128);
    while found < COUNT {
        let mut divisor = 2;
        while number % divisor != 0 {
            divisor += 1;
        }
        if divisor == number {
            let (mut root, mut bit) = (0u128, 1 << 35);
            while bit > 0 {
                if (root | bit).pow(degree) <= number << (32 * degree) {
                    root |= bit;
                }
                bit >>= 1;
            }
            roots[found] = root as u32;
            found += 1;
        }
        number += 1;
    }
    roots
}

/// Takes the whole blocks of `bytes` in.
pub(super) fn compress(state: &mut Midstate, bytes: &[u8]) {
    for block in bytes.chunks_exact(BLOCK_LEN) {
        sha2::compress256(state, std::slice::from_ref(GenericArray::from_slice(block)));
    }
}

/// Pads `end`, which starts at a block of a message of `len` bytes in all.
pub(super) fn pad(end: &mut Vec<u8>, len: usize) {
    end.push(0x80);
    end.resize((end.len() + 8).next_multiple_of(BLOCK_LEN) - 8, 0);
    end.extend((8 * len as u64).to_be_bytes());
}

/// Whether the CPU has what [`compress_each`] needs.
pub(super) fn has_lanes() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx512f");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// One block's message schedule, with the rounds' constants added.
pub(super) type Schedule = [u32; 64];

pub(super) fn schedule(block: &[u8; BLOCK_LEN]) -> Schedule {
    const CONSTANTS: Schedule = roots_of_primes(3);
    let mut words = [0; 64];
    for (word, bytes) in words.iter_mut().zip(block.as_chunks().0) {
        *word = u32::from_be_bytes(*bytes);
    }
    for at in 16..64 {
        let (early, late) = (words[at - 15], words[at - 2]);
        let early = early.rotate_right(7) ^ early.rotate_right(18) ^ (early >> 3);
        let late = late.rotate_right(17) ^ late.rotate_right(19) ^ (late >> 10);
        words[at] =
            [words[at - 7], early, late].into_iter().fold(words[at - 16], u32::wrapping_add);
    }
    std::array::from_fn(|at| words[at].wrapping_add(CONSTANTS[at]))
}

/// Has each of `states` take the same blocks. It panics unless the CPU [has lanes](has_lanes).
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
pub(super) fn compress_each(states: &mut [Midstate; LANES], blocks: &[Schedule]) {
    assert!(has_lanes());
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the CPU has the one feature that it is compiled for.
    unsafe {
        avx512::compress_each(states, blocks)
    }
}

#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::arch::x86_64::{
        __m512i, _mm512_add_epi32 as add, _mm512_ror_epi32 as ror, _mm512_set1_epi32 as splat,
        _mm512_ternarylogic_epi32 as logic,
    };
    use std::array::from_fn;
    use std::mem::transmute;

    use super::{LANES, Midstate, Schedule};

    /// Truth tables of three bits.
    const PARITY: i32 = 0x96;
    const CHOICE: i32 = 0xca;
    const MAJORITY: i32 = 0xe8;

    #[target_feature(enable = "avx512f")]
    pub(super) fn compress_each(states: &mut [Midstate; LANES], blocks: &[Schedule]) {
        let words: [[u32; LANES]; 8] = from_fn(|word| from_fn(|lane| states[lane][word]));
        // SAFETY: a vector is sixteen words, and any bits are valid as either.
        let mut state = unsafe { transmute::<[[u32; LANES]; 8], [__m512i; 8]>(words) };
        for block in blocks {
            let [mut a, mut b, mut c, mut d, mut e, mut f, mut g, mut h] = state;
            for &word in block {
                let big_e = logic::<PARITY>(ror::<6>(e), ror::<11>(e), ror::<25>(e));
                let big_a = logic::<PARITY>(ror::<2>(a), ror::<13>(a), ror::<22>(a));
                let sum = add(add(add(h, splat(word as i32)), logic::<CHOICE>(e, f, g)), big_e);
                let new = add(sum, add(big_a, logic::<MAJORITY>(a, b, c)));
                [a, b, c, d, e, f, g, h] = [new, a, b, c, add(d, sum), e, f, g];
            }
            for (old, new) in state.iter_mut().zip([a, b, c, d, e, f, g, h]) {
                *old = add(*old, new);
            }
        }
        // SAFETY: as above.
        let words = unsafe { transmute::<[__m512i; 8], [[u32; LANES]; 8]>(state) };
        *states = from_fn(|lane| from_fn(|word| words[word][lane]));
    }
}
