//! `coopmint stake`: the transaction that offers coins on a node's key.
//!
//! It pays the coins back to their own address, so the offer gives nobody any hold on them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::secp256k1::{Keypair, Message, SECP256K1};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, Denomination, OutPoint, Psbt, ScriptBuf, Sequence, TapSighashType, Transaction, TxIn,
    TxOut, Witness, absolute, psbt,
};
use coopmint_engine::offer_script;
use coopmint_protocol::{Chain, Client, Event, HttpClient, NodeKey, SigningKey, Trust, text};
use serde_json::json;

use super::shared::Folder;

const MAX_PSBT_LEN: usize = 16 << 20;
/// No input of a single key is larger once it is signed.
const SIGNED_INPUT_VBYTES: usize = 108;

#[derive(clap::Args)]
#[command(
    after_help = "Coins at the node's own address are signed for at once. For any others it prints a PSBT.\n\
                        A stake counts from the next cycle. To end it, spend the staked coin."
)]
pub(super) struct Args {
    /// A coin to stake. Repeat for more. All are paid to the first one's address
    #[arg(long, value_name = "TXID:VOUT", required_unless_present = "signed")]
    coin: Vec<OutPoint>,
    /// How much of them to stake, in coins. The rest is change [default: all]
    #[arg(long, value_name = "BTC", value_parser = amount)]
    amount: Option<Amount>,
    /// The node to stake on [default: the data folder's]
    #[arg(long, value_name = "KEY")]
    key: Option<NodeKey>,
    /// Only print the offer as a PSBT, for a wallet to sign
    #[arg(long)]
    psbt: bool,
    /// Send an offer that a wallet has signed: a PSBT file, raw or in base64, or - for standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["coin", "amount", "key", "psbt"])]
    signed: Option<PathBuf>,
    #[command(flatten)]
    folder: Folder,
}

fn amount(text: &str) -> Result<Amount> {
    Amount::from_str_in(text, Denomination::Bitcoin).context("expected coins, as in 2.5")
}

pub(super) fn run(args: &Args) -> Result<()> {
    let dir = args.folder.dir();
    let (chain, running) = (dir.ledger_chain()?, dir.running()?);
    ensure!(
        chain.backbone().is_some(),
        "chain {} has a lone mint, and so no stakes",
        chain.rules().name
    );
    let http = HttpClient::new(running.rpc_listen).with_cookie(dir.cookie_path())?;
    let offer = match &args.signed {
        Some(path) => finish(read_psbt(path)?)?,
        None => {
            let key = dir.key()?;
            let coins: Vec<_> =
                args.coin.iter().map(|coin| look_up(&http, coin)).collect::<Result<_>>()?;
            let offer = draft(args, &coins, args.key.unwrap_or(key.public()), &chain)?;
            if args.psbt || coins.iter().any(|coin| coin.script_pubkey != key.public().script()) {
                eprintln!(
                    "Sign this with the coins' wallet, then run `coopmint stake --signed FILE`."
                );
                println!("{}", BASE64.encode(unsigned(offer, coins, &http)?.serialize()));
                return Ok(());
            }
            sign(offer, &coins, &key)?
        }
    };

    let (staked, node) = terms(&offer, &chain, &http)?;
    let receipt =
        Client::connect(running.listen, Trust::founders(&chain))?.submit(&serialize(&offer))?;
    if let Event::Rejected { reason, .. } = receipt.entry.event {
        bail!("the offer was rejected as {reason}: {}", reason.meaning());
    }
    let (coin, node) =
        (OutPoint::new(offer.compute_txid(), 0), node.address(chain.rules().addresses));
    println!(
        "Staked {staked} on {node}. It counts from the next cycle, for as long as {coin} is unspent."
    );
    Ok(())
}

fn look_up(http: &HttpClient, coin: &OutPoint) -> Result<TxOut> {
    let found = http.call("gettxout", json!([coin.txid, coin.vout]))?;
    ensure!(!found.is_null(), "coin {coin} is spent, or does not exist");
    let read = || {
        let script_pubkey = ScriptBuf::from_hex(found["scriptPubKey"]["hex"].as_str()?).ok()?;
        Some(TxOut { value: Amount::from_btc(found["value"].as_f64()?).ok()?, script_pubkey })
    };
    read().context("the node's answer is malformed")
}

fn draft(args: &Args, coins: &[TxOut], node: NodeKey, chain: &Chain) -> Result<Transaction> {
    let input =
        |&previous_output| TxIn { previous_output, sequence: Sequence::MAX, ..TxIn::default() };
    let back = |value| TxOut { value, script_pubkey: coins[0].script_pubkey.clone() };
    let mut output =
        vec![back(Amount::ZERO), TxOut { value: Amount::ZERO, script_pubkey: offer_script(node) }];
    output.extend(args.amount.map(back));
    let (version, lock_time) = (Version::TWO, absolute::LockTime::ZERO);
    let mut offer =
        Transaction { version, lock_time, input: args.coin.iter().map(input).collect(), output };

    // Thrice the least, since a script of several keys needs more room than can be known here.
    let vbytes = 3 * (offer.vsize() + SIGNED_INPUT_VBYTES * coins.len()) as u64;
    let fee =
        Amount::from_sat((vbytes * u64::from(chain.rules().min_fee_sat_per_kvb)).div_ceil(1000));
    let worth: Amount = coins.iter().map(|coin| coin.value).sum();
    let rest =
        worth.checked_sub(fee).and_then(|rest| rest.checked_sub(args.amount.unwrap_or_default()));
    let rest = rest.with_context(|| {
        format!("the coins are worth {worth}: too little for that and a fee of {fee}")
    })?;
    offer.output[0].value = args.amount.unwrap_or(rest);
    offer.output.get_mut(2).into_iter().for_each(|change| change.value = rest);
    check_size(offer.output[0].value, chain).map(|()| offer)
}

fn check_size(staked: Amount, chain: &Chain) -> Result<()> {
    let least = Amount::from_sat(coopmint_engine::agents::least_offer(
        &chain.backbone().unwrap_or_default(),
    ));
    ensure!(staked >= least, "an offer of under {least} does not count on this chain");
    Ok(())
}

/// What a signed transaction stakes, and on whom. It is an error if the ledger would not count it.
fn terms(offer: &Transaction, chain: &Chain, http: &HttpClient) -> Result<(Amount, NodeKey)> {
    let named = |script: &ScriptBuf| {
        let node = NodeKey::from_bytes(script.as_bytes().last_chunk::<32>()?).ok()?;
        (offer_script(node) == *script).then_some(node)
    };
    let node = offer.output.get(1).and_then(|output| named(&output.script_pubkey));
    let (node, first) =
        node.zip(offer.input.first()).context("the transaction is no offer of stake")?;
    let is_to_self =
        look_up(http, &first.previous_output)?.script_pubkey == offer.output[0].script_pubkey;
    ensure!(is_to_self, "an offer must pay its first coin's own address");
    check_size(offer.output[0].value, chain).map(|()| (offer.output[0].value, node))
}

/// A node's address is its key untweaked, so its coins are spent by that key alone.
fn sign(mut offer: Transaction, coins: &[TxOut], key: &SigningKey) -> Result<Transaction> {
    let pair = Keypair::from_seckey_str(SECP256K1, &key.reveal())?;
    let mut cache = SighashCache::new(&mut offer);
    for at in 0..coins.len() {
        let digest = cache.taproot_key_spend_signature_hash(
            at,
            &Prevouts::All(coins),
            TapSighashType::Default,
        )?;
        let signature = SECP256K1.sign_schnorr(&Message::from(digest), &pair);
        cache.witness_mut(at).context("an input is missing")?.push(signature.serialize());
    }
    Ok(offer)
}

fn unsigned(offer: Transaction, coins: Vec<TxOut>, http: &HttpClient) -> Result<Psbt> {
    let mut psbt = Psbt::from_unsigned_tx(offer)?;
    for ((input, spent), coin) in psbt.inputs.iter_mut().zip(&psbt.unsigned_tx.input).zip(coins) {
        // Careful wallets want the whole parent, which a node that prunes may not have.
        let parent = http.call("getrawtransaction", json!([spent.previous_output.txid])).ok();
        input.non_witness_utxo =
            parent.and_then(|hex| deserialize(&const_hex::decode(hex.as_str()?).ok()?).ok());
        input.witness_utxo = Some(coin).filter(|coin| !coin.script_pubkey.is_p2pkh());
    }
    Ok(psbt)
}

fn read_psbt(path: &Path) -> Result<Psbt> {
    let is_raw = |bytes: &Vec<u8>| bytes.starts_with(b"psbt\xff");
    let small =
        path.metadata().is_ok_and(|file| file.is_file() && file.len() <= MAX_PSBT_LEN as u64);
    let bytes = match small.then(|| std::fs::read(path).ok()).flatten().filter(is_raw) {
        Some(raw) => raw,
        None => {
            let text = match path == Path::new("-") {
                true => text::read(std::io::stdin(), MAX_PSBT_LEN)?,
                false => text::read_file(path, MAX_PSBT_LEN)?,
            };
            let digits: String = text.chars().filter(|&c| !c.is_whitespace() && c != '"').collect();
            BASE64
                .decode(digits)
                .with_context(|| format!("{} is not a PSBT, raw or in base64", path.display()))?
        }
    };
    Psbt::deserialize(&bytes).with_context(|| format!("{} is not a PSBT", path.display()))
}

/// The signed transaction. Inputs of one P2WPKH or Taproot key need not have been finalised.
fn finish(mut psbt: Psbt) -> Result<Transaction> {
    for (at, input) in psbt.inputs.iter_mut().enumerate() {
        if input.final_script_witness.is_none() && input.final_script_sig.is_none() {
            let witness = single_key_witness(input);
            input.final_script_witness =
                Some(witness.with_context(|| format!("input {at} is not signed and finalised"))?);
        }
    }
    Ok(psbt.extract_tx_unchecked_fee_rate())
}

fn single_key_witness(input: &psbt::Input) -> Option<Witness> {
    let is_p2wpkh = input.witness_utxo.as_ref().is_some_and(|coin| coin.script_pubkey.is_p2wpkh());
    let ecdsa = input.partial_sigs.first_key_value().filter(|_| is_p2wpkh);
    let ecdsa = ecdsa.map(|(key, signature)| Witness::p2wpkh(signature, &key.inner));
    input.tap_key_sig.as_ref().map(Witness::p2tr_key_spend).or(ecdsa)
}
