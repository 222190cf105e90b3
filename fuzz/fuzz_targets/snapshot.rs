//! A snapshot file, loaded against the golden ledger. Its checksums are mended first.

#![no_main]

use std::fs;
use std::sync::LazyLock;

use coopmint_engine::{read_log, stages};
use coopmint_log::Reader;
use coopmint_protocol::Chain;
use tempfile::NamedTempFile;

const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/golden/v1/coopmint-data");
const HEADER_LEN: usize = 16;

static LOG: LazyLock<Reader> = LazyLock::new(|| read_log(GOLDEN.as_ref()).unwrap());

fn mend(mut sections: &mut [u8]) -> Option<()> {
    for number in 0u64.. {
        let (len, rest) = sections.split_first_chunk_mut()?;
        let (checksum, rest) = rest.split_first_chunk_mut()?;
        let (payload, rest) = rest.split_at_mut_checked(usize::from_le_bytes(*len))?;
        *checksum =
            blake3::Hasher::new().update(payload).update(&number.to_le_bytes()).finalize().into();
        sections = rest;
    }
    None
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut bytes, file) = (bytes.to_vec(), NamedTempFile::new().unwrap());
    bytes.get_mut(HEADER_LEN..).and_then(mend);
    fs::write(&file, bytes).unwrap();
    let _ = stages::load_snapshot(file.path(), &Chain::regtest(), &LOG);
});
