//! An unmodified BDK wallet, which reads the chain through `bdk_bitcoind_rpc`.

use bdk_bitcoind_rpc::Emitter;
use bdk_bitcoind_rpc::bitcoincore_rpc::{Auth, Client, RpcApi};
use bdk_wallet::template::Bip84;
use bdk_wallet::{KeychainKind, SignOptions, Wallet};
use bitcoin::bip32::Xpriv;
use bitcoin::{Amount, FeeRate, Network, TxOut};
use coopmint_devnet::{Key, Kind, spend};

use crate::site::Site;

fn client(site: &Site) -> Client {
    let url = format!("http://{}", site.node.rpc_listen());
    Client::new(&url, Auth::CookieFile(site.cookie())).unwrap()
}

fn wallet(key: Xpriv) -> Wallet {
    let params =
        Wallet::create(Bip84(key, KeychainKind::External), Bip84(key, KeychainKind::Internal));
    params.network(Network::Regtest).create_wallet_no_persist().unwrap()
}

fn sync(wallet: &mut Wallet, client: &Client) {
    let unconfirmed = wallet.transactions().filter(|it| it.chain_position.is_unconfirmed());
    let mut emitter =
        Emitter::new(client, wallet.latest_checkpoint(), 0, unconfirmed.map(|it| it.tx_node.tx));
    while let Some(event) = emitter.next_block().unwrap() {
        let (height, parent) = (event.block_height(), event.connected_to());
        wallet.apply_block_connected_to(&event.block, height, parent).unwrap();
    }
    let mempool = emitter.mempool().unwrap();
    assert_eq!(mempool.evicted, []);
    wallet.apply_unconfirmed_txs(mempool.update);
}

#[test]
fn a_bdk_wallet_syncs_receives_and_pays() {
    let site = Site::new();
    let key = Xpriv::new_master(Network::Regtest, &rand::random::<[u8; 32]>()).unwrap();
    let (coins, client, mut wallet) = (site.coins(1), client(&site), wallet(key));
    sync(&mut wallet, &client);
    assert_eq!(wallet.latest_checkpoint().height(), 101);

    let received = coins[0].output.value - Amount::from_sat(500);
    let script_pubkey = wallet.reveal_next_address(KeychainKind::External).script_pubkey();
    site.send(&spend(&coins, vec![TxOut { value: received, script_pubkey }]));
    sync(&mut wallet, &client);
    assert_eq!(wallet.balance().untrusted_pending, received);
    site.seal(1);
    sync(&mut wallet, &client);
    assert_eq!(wallet.balance().confirmed, received);

    let per_kvb = client.estimate_smart_fee(1, None).unwrap().fee_rate.unwrap();
    let mut builder = wallet.build_tx();
    builder.add_recipient(Key::random(Kind::P2tr).script(), Amount::ONE_BTC);
    builder.fee_rate(FeeRate::from_sat_per_kwu(per_kvb.to_sat().div_ceil(4)));
    let mut psbt = builder.finish().unwrap();
    psbt.sign(&key, wallet.secp_ctx()).unwrap();
    assert!(wallet.finalize_psbt(&mut psbt, SignOptions::default()).unwrap());
    let (fee, payment) = (psbt.fee().unwrap(), psbt.extract_tx().unwrap());
    assert!(client.test_mempool_accept(&[&payment]).unwrap()[0].allowed);
    let txid = client.send_raw_transaction(&payment).unwrap();
    assert_eq!(client.get_mempool_entry(&txid).unwrap().fees.base, fee);
    assert_eq!(client.get_mempool_info().unwrap().total_fee, Some(fee));
    sync(&mut wallet, &client);

    let block = site.seal(1);
    sync(&mut wallet, &client);
    assert_eq!(wallet.balance().confirmed, received - Amount::ONE_BTC - fee);
    assert_eq!(client.get_raw_transaction_info(&txid, None).unwrap().blockhash, Some(block));
    assert_eq!(client.get_blockchain_info().unwrap().best_block_hash, block);
}
