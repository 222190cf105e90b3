//! Reading text files as people save them.
//!
//! Every file that a person may edit passes through here, so all of them take
//! UTF-8 or UTF-16, with or without a byte-order mark, and any line ending.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// Why a file has no text.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {cause}", path.display())]
pub struct TextError {
    path: PathBuf,
    cause: io::Error,
}

/// Reads a text file of at most `limit` bytes. Lines end in `\n`.
pub fn read_file(path: &Path, limit: usize) -> Result<String, TextError> {
    File::open(path)
        .and_then(|file| read(file, limit))
        .map_err(|cause| TextError { path: path.into(), cause })
}

/// Reads text of at most `limit` bytes. Lines end in `\n`.
pub fn read(source: impl Read, limit: usize) -> io::Result<String> {
    let mut bytes = Vec::new();
    source.take((limit as u64).saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Err(invalid(format!("it is over the limit of {limit} bytes")));
    }
    // Our files open with an ASCII character, so a zero byte beside it marks UTF-16.
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    if text.contains('\0') {
        return Err(invalid("it holds zero bytes, so it is not UTF-8 or UTF-16 text".into()));
    }
    Ok(with_plain_spaces(text.replace("\r\n", "\n").replace('\r', "\n")))
}

/// Text pasted from a web page has no-break spaces, which no parser takes and no reader sees.
/// From a line's first quotation mark on, they may be meant.
fn with_plain_spaces(text: String) -> String {
    const NO_BREAK_SPACE: char = '\u{a0}';
    if !text.contains(NO_BREAK_SPACE) {
        return text;
    }
    let mend = |line: &str| {
        let (bare, quoted) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
        bare.replace(NO_BREAK_SPACE, " ") + quoted
    };
    text.split_inclusive('\n').map(mend).collect()
}

fn utf8(bytes: Vec<u8>) -> io::Result<String> {
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
        invalid(format!("line {line} is not UTF-8; save the file as UTF-8"))
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| invalid("it is damaged UTF-16; save the file as UTF-8".into()))
}

fn invalid(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
