//! Text that cannot be read is refused with the cause. `tests/node` covers the ways that can.

use coopmint_protocol::text;

#[test]
fn each_encoding_gives_the_same_text() {
    let saved = "caf\u{e9} \u{1f4b0}\r\nb\rc\n\u{1a}";
    for saved in [saved.to_owned(), format!("\u{feff}{saved}")] {
        let utf16 = |unit: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(unit).collect();
        for bytes in [saved.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
        {
            assert_eq!(text::read(&bytes[..], 100).unwrap(), "caf\u{e9} \u{1f4b0}\nb\nc\n");
        }
    }
}

#[test]
fn a_no_break_space_is_a_space_unless_it_is_quoted() {
    let pasted = "a\u{a0}=\u{a0}'b\u{a0}c'\n\u{a0}d = 1";
    assert_eq!(text::read(pasted.as_bytes(), 100).unwrap(), "a = 'b\u{a0}c'\n d = 1");
}

#[test]
fn what_is_not_text_is_refused_with_the_cause() {
    for (bytes, cause) in [
        (&b"a\nb\n\xe9"[..], "line 3 is not UTF-8"),
        (b"\xff\xfea", "damaged UTF-16"),
        (b"\xff\xfe\x00\xd8a\0", "damaged UTF-16"),
        (b"\xff\xfe\0\0a\0\0\0", "zero bytes"),
        (b"nine long", "over the limit of 8 bytes"),
    ] {
        let error = text::read(bytes, 8).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
