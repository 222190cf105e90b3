//! Batch verification of secp256k1 signatures, with exactly libsecp256k1's verdicts.
//!
//! On a CPU with AVX-512 IFMA, a kernel checks eight ECDSA or BIP 340 signatures at once. It can
//! only prove a signature valid: whatever it does not prove, libsecp256k1 decides. It is for
//! public data, and makes no attempt to run in constant time. `docs/sigverify.md` argues why it is
//! sound.
//!
//! ```
//! use coopmint_sigverify::{Backend, Check, Verifier};
//! use secp256k1::{Message, SecretKey};
//!
//! let secret = SecretKey::from_slice(&[1; 32])?;
//! let key = secret.public_key(secp256k1::SECP256K1).serialize();
//! let signature = secret.sign_ecdsa(Message::from_digest([2; 32])).serialize_compact();
//!
//! let verifier = Verifier::new(Backend::Auto)?;
//! let verdicts = verifier.verify(&[
//!     Check::Ecdsa { key, message: [2; 32], signature },
//!     Check::Ecdsa { key, message: [3; 32], signature },
//! ]);
//! assert_eq!(verdicts, [true, false]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod backend;
mod check;
mod claim;
mod digits;
mod field;
mod kernel;
mod lanes;
mod point;
mod scalar;
mod self_test;
mod table;
#[cfg(test)]
mod tests;
mod uint;
mod verifier;

pub use backend::{Backend, Error};
pub use check::Check;
pub use verifier::Verifier;
