//! The address that a backbone's blocks pay, and that only dividends may spend from.

use std::sync::LazyLock;

use bitcoin::opcodes::all::{OP_DROP, OP_PUSHNUM_1};
use bitcoin::script::Builder;
use bitcoin::{Script, ScriptBuf};

use crate::rules::Spend;

/// The script behind the treasury's address. No key is in it: the ledger's rules guard it.
pub fn treasury_witness_script() -> ScriptBuf {
    let named = Builder::new().push_slice(b"coopmint treasury").push_opcode(OP_DROP);
    named.push_opcode(OP_PUSHNUM_1).into_script()
}

/// The output script of the treasury.
pub fn treasury() -> &'static Script {
    static SCRIPT: LazyLock<ScriptBuf> = LazyLock::new(|| treasury_witness_script().to_p2wsh());
    &SCRIPT
}

pub(crate) fn spends_treasury(spend: &Spend<'_>) -> bool {
    spend.coins().iter().any(|coin| *coin.script == *treasury().as_bytes())
}
