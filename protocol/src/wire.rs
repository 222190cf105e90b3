//! Reading little-endian fields from bytes that came from outside. Nothing here panics.
//!
//! This is shared with the node's own formats, and is no part of the wallet's interface.

use coopmint_log::Hash;

use crate::{FORMAT_VERSION, NodeKey};

/// Why bytes are not the entry, checkpoint or frame that they should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes end inside a field.
    #[error("the message is truncated")]
    Truncated,
    /// The format is not one that this program knows.
    #[error("format version {0} is not supported: this program reads version {FORMAT_VERSION}")]
    Version(u64),
    /// A frame announces more than its reader takes.
    #[error("a frame of {len} bytes is over the limit of {limit}")]
    Oversize {
        /// The announced length.
        len: usize,
        /// The most that is taken.
        limit: usize,
    },
    /// The named field holds a value that it cannot have.
    #[error("invalid {0}")]
    Invalid(&'static str),
}

pub fn check_version(version: u64) -> Result<(), DecodeError> {
    if version == u64::from(FORMAT_VERSION) { Ok(()) } else { Err(DecodeError::Version(version)) }
}

/// The bytes not yet read.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..len).ok_or(DecodeError::Truncated)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        let (field, rest) = self.0.split_first_chunk().ok_or(DecodeError::Truncated)?;
        self.0 = rest;
        Ok(*field)
    }

    pub fn u8(&mut self) -> Result<u8, DecodeError> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, DecodeError> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, DecodeError> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, DecodeError> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn hash(&mut self) -> Result<Hash, DecodeError> {
        self.array().map(Hash)
    }

    pub fn key(&mut self) -> Result<NodeKey, DecodeError> {
        NodeKey::from_bytes(self.bytes(32)?).map_err(|_| DecodeError::Invalid("node key"))
    }

    pub fn version(&mut self) -> Result<(), DecodeError> {
        check_version(self.u8()?.into())
    }

    /// A count and that many items. Memory follows the bytes present, not the count claimed.
    pub fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, DecodeError>,
    ) -> Result<Vec<T>, DecodeError> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }

    /// A flag, and an item if it is set.
    pub fn option<T>(
        &mut self,
        item: impl FnOnce(&mut Self) -> Result<T, DecodeError>,
    ) -> Result<Option<T>, DecodeError> {
        match self.u8()? {
            0 => Ok(None),
            1 => item(self).map(Some),
            _ => Err(DecodeError::Invalid("flag")),
        }
    }

    /// A length and that many bytes.
    pub fn blob(&mut self) -> Result<&'a [u8], DecodeError> {
        let len = self.u32()?;
        self.bytes(len as usize)
    }
}

/// Writes the count that opens a list or a blob.
pub fn put_len(out: &mut Vec<u8>, len: usize) {
    out.extend(u32::try_from(len).expect("frames are far below 4 GiB").to_le_bytes());
}

/// Writes a length and that many bytes.
pub fn put_blob(out: &mut Vec<u8>, bytes: &[u8]) {
    put_len(out, bytes.len());
    out.extend_from_slice(bytes);
}

/// Bytes as a hex string, for `#[serde(with)]`.
pub mod hex {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(
        bytes: impl AsRef<[u8]>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&const_hex::encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: TryFrom<Vec<u8>>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        let text = String::deserialize(deserializer)?;
        let bytes = const_hex::decode(text.trim()).map_err(D::Error::custom)?;
        let wrong_length = format!("{} is the wrong number of hex digits", 2 * bytes.len());
        T::try_from(bytes).map_err(|_| D::Error::custom(wrong_length))
    }
}
