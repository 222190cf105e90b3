//! Scripts spelt out in Core's assembly notation. Any bytes have a spelling.

use bitcoin::opcodes::Opcode;
use bitcoin::opcodes::all::{
    OP_CHECKSIGADD, OP_CLTV, OP_CSV, OP_INVALIDOPCODE, OP_PUSHNUM_1, OP_PUSHNUM_16, OP_PUSHNUM_NEG1,
};
use bitcoin::script::{Instruction, read_scriptint_non_minimal};
use bitcoin::{EcdsaSighashType, Script};

const MAX_SCRIPT_LEN: usize = 10_000;
const MAX_SIGNATURE_LEN: usize = 73;

/// An output's script.
pub(super) fn locking(script: &Script) -> String {
    spell(script, |data| const_hex::encode(data))
}

/// An input's script, in which a signature's hash type is given by name.
pub(super) fn unlocking(script: &Script) -> String {
    if script.is_op_return() || script.len() > MAX_SCRIPT_LEN {
        return locking(script);
    }
    spell(script, |data| signature(data).unwrap_or_else(|| const_hex::encode(data)))
}

fn spell(script: &Script, long_push: fn(&[u8]) -> String) -> String {
    let word = |instruction| match instruction {
        Ok(Instruction::PushBytes(data)) => read_scriptint_non_minimal(data.as_bytes())
            .map_or_else(|_| long_push(data.as_bytes()), |number| number.to_string()),
        Ok(Instruction::Op(opcode)) => name(opcode),
        Err(_) => "[error]".into(),
    };
    script.instructions().map(word).collect::<Vec<_>>().join(" ")
}

/// The number from 1 to 16 that an opcode pushes.
pub(super) fn small_number(opcode: Opcode) -> Option<u8> {
    let (code, one) = (opcode.to_u8(), OP_PUSHNUM_1.to_u8());
    (one..=OP_PUSHNUM_16.to_u8()).contains(&code).then(|| code - one + 1)
}

fn name(opcode: Opcode) -> String {
    match opcode {
        OP_PUSHNUM_NEG1 => "-1".into(),
        OP_CLTV => "OP_CHECKLOCKTIMEVERIFY".into(),
        OP_CSV => "OP_CHECKSEQUENCEVERIFY".into(),
        OP_INVALIDOPCODE => opcode.to_string(),
        _ if opcode.to_u8() > OP_CHECKSIGADD.to_u8() => "OP_UNKNOWN".into(),
        _ => small_number(opcode).map_or_else(|| opcode.to_string(), |number| number.to_string()),
    }
}

/// `data` as `HEX[ALL]`, if it is strict DER (BIP 66) followed by a standard hash type.
fn signature(data: &[u8]) -> Option<String> {
    let (&hash_type, der) = data.split_last().filter(|_| data.len() <= MAX_SIGNATURE_LEN)?;
    let hash_type = EcdsaSighashType::from_standard(hash_type.into()).ok()?;
    let [0x30, len, integers @ ..] = der else { return None };
    let rest = after_integer(after_integer(integers)?)?;
    let name = hash_type.to_string().replace("SIGHASH_", "");
    (usize::from(*len) == integers.len() && rest.is_empty())
        .then(|| format!("{}[{name}]", const_hex::encode(der)))
}

/// What follows a DER integer that is not negative and not padded.
fn after_integer(der: &[u8]) -> Option<&[u8]> {
    let [0x02, len, rest @ ..] = der else { return None };
    let (integer, rest) = rest.split_at_checked(usize::from(*len))?;
    (!matches!(integer, [] | [0x80..=0xff, ..] | [0, 0..0x80, ..])).then_some(rest)
}
