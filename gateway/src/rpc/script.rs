//! An output's script, described as Core does: its type, its address and its descriptor.

use bitcoin::opcodes::all::{OP_CHECKMULTISIG, OP_CHECKSIG, OP_PUSHNUM_16};
use bitcoin::script::Instruction;
use bitcoin::{Address, Network, Script, WitnessVersion, XOnlyPublicKey};

use super::asm;
use super::object::Object;

const ANCHOR: [u8; 4] = [0x51, 2, 0x4e, 0x73];
const MAX_MULTISIG_KEYS: u8 = 20;

pub(super) fn describe(script: &Script, network: Network) -> Object {
    let (form, address) = (Form::of(script), Address::from_script(script, network).ok());
    let descriptor = form.descriptor().unwrap_or_else(|| match &address {
        Some(address) => format!("addr({address})"),
        None => format!("raw({script:x})"),
    });
    Object::new()
        .field("asm", asm::locking(script))
        .field("desc", with_checksum(&descriptor))
        .field("hex", script.to_hex_string())
        .optional("address", address, Object::field)
        .field("type", form.name())
}

/// The forms that show their keys, and the rest by name.
enum Form<'a> {
    Key(&'a [u8]),
    Multisig(u8, Vec<&'a [u8]>),
    Taproot(&'a [u8]),
    Other(&'static str),
}

impl<'a> Form<'a> {
    fn of(script: &'a Script) -> Form<'a> {
        let bytes = script.as_bytes();
        Form::Other(match script.witness_version() {
            _ if script.is_p2tr() => return Form::Taproot(&bytes[2..]),
            _ if script.is_p2wpkh() => "witness_v0_keyhash",
            _ if script.is_p2wsh() => "witness_v0_scripthash",
            _ if script.is_p2pkh() => "pubkeyhash",
            _ if script.is_p2sh() => "scripthash",
            _ if bytes == ANCHOR => "anchor",
            Some(version) if version != WitnessVersion::V0 => "witness_unknown",
            _ if script.is_op_return() && only_pushes(&bytes[1..]) => "nulldata",
            _ => match Form::bare_key(bytes).or_else(|| Form::multisig(script)) {
                Some(form) => return form,
                None => "nonstandard",
            },
        })
    }

    fn bare_key(script: &'a [u8]) -> Option<Form<'a>> {
        let [len, key @ .., last] = script else { return None };
        (usize::from(*len) == key.len() && is_key(key) && *last == OP_CHECKSIG.to_u8())
            .then_some(Form::Key(key))
    }

    fn multisig(script: &'a Script) -> Option<Form<'a>> {
        let steps: Vec<_> = script.instructions().collect::<Result<_, _>>().ok()?;
        let [required, keys @ .., total, Instruction::Op(OP_CHECKMULTISIG)] = &steps[..] else {
            return None;
        };
        let key = |step: &Instruction<'a>| match *step {
            Instruction::PushBytes(data) => Some(data.as_bytes()).filter(|data| is_key(data)),
            Instruction::Op(_) => None,
        };
        let keys: Vec<_> = keys.iter().map(key).collect::<Option<_>>()?;
        let (required, total) = (key_count(required)?, key_count(total)?);
        (required <= total && usize::from(total) == keys.len())
            .then_some(Form::Multisig(required, keys))
    }

    fn name(&self) -> &'static str {
        match self {
            Form::Key(_) => "pubkey",
            Form::Multisig(..) => "multisig",
            Form::Taproot(_) => "witness_v1_taproot",
            Form::Other(name) => name,
        }
    }

    /// A descriptor that names the keys, if descriptors can hold them.
    fn descriptor(&self) -> Option<String> {
        let unless_hybrid = |key: &&[u8]| (key[0] <= 4).then(|| const_hex::encode(key));
        match self {
            Form::Key(key) => Some(format!("pk({})", unless_hybrid(key)?)),
            Form::Multisig(required, keys) => {
                let keys: Vec<_> = keys.iter().map(unless_hybrid).collect::<Option<_>>()?;
                Some(format!("multi({required},{})", keys.join(",")))
            }
            Form::Taproot(key) => Some(format!("rawtr({})", XOnlyPublicKey::from_slice(key).ok()?)),
            Form::Other(_) => None,
        }
    }
}

/// Whether `data` has the prefix and the length of a public key.
fn is_key(data: &[u8]) -> bool {
    matches!((data.first(), data.len()), (Some(2 | 3), 33) | (Some(4 | 6 | 7), 65))
}

fn key_count(step: &Instruction<'_>) -> Option<u8> {
    match step {
        Instruction::Op(opcode) => asm::small_number(*opcode),
        Instruction::PushBytes(data) => match *data.as_bytes() {
            [count @ 17..=MAX_MULTISIG_KEYS] => Some(count),
            _ => None,
        },
    }
}

fn only_pushes(script: &[u8]) -> bool {
    Script::from_bytes(script).instructions().all(|step| {
        step.is_ok_and(|step| step.opcode().is_none_or(|op| op.to_u8() <= OP_PUSHNUM_16.to_u8()))
    })
}

/// A descriptor that this program has written, followed by its BIP 380 checksum.
pub fn with_checksum(descriptor: &str) -> String {
    format!("{descriptor}#{}", checksum(descriptor))
}

fn checksum(descriptor: &str) -> String {
    const INPUT: &str = "0123456789()[],'/*abcdefgh@:$%{}IJKLMNOPQRSTUVWXYZ&+-.;<=>?!^_|~\
                         ijklmnopqrstuvwxyzABCDEFGH`#\"\\ ";
    const OUTPUT: &[u8; 32] = b"qpzry9x8gf2tvdw0s3jn54khce6mua7l";
    const GENERATOR: [u64; 5] =
        [0xf5dee51989, 0xa9fdca3312, 0x1bab10e32d, 0x3706b1677a, 0x644d626ffd];

    let place = |c| INPUT.find(c).expect("the alphabet is all of printable ASCII") as u64;
    let places: Vec<_> = descriptor.chars().map(place).collect();
    let symbols = places.chunks(3).flat_map(|group| {
        let high_bits = group.iter().fold(0, |sum, place| sum * 3 + (place >> 5));
        group.iter().map(|place| place & 31).chain([high_bits])
    });
    let absorb = |state: u64, symbol| {
        let feedback =
            (0..5).filter(|bit| (state >> (35 + bit)) & 1 == 1).map(|bit| GENERATOR[bit]);
        feedback.fold(((state & 0x7_ffff_ffff) << 5) ^ symbol, |state, term| state ^ term)
    };
    let state = symbols.chain([0; 8]).fold(1, absorb) ^ 1;
    (0..8).rev().map(|at| char::from(OUTPUT[(state >> (5 * at)) as usize & 31])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_that_of_bip_380() {
        assert_eq!(checksum("raw(deadbeef)"), "89f8spxm");
    }
}
