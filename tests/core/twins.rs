//! Our node and `bitcoind` with the same blocks, asked the same things.

use bitcoin::Transaction;
use bitcoin::consensus::encode::serialize_hex;
use coopmint_devnet::Bitcoind;
use serde_json::{Value, json};

use crate::site::{Site, answer, call, wait_until};

pub(crate) struct Twins {
    pub(crate) site: Site,
    pub(crate) core: Bitcoind,
}

impl Twins {
    pub(crate) fn new() -> Twins {
        let site = Site::new();
        let core = site.bitcoind(&["-txindex"]);
        let is_ready = || call(core.http(), "getindexinfo", json!([]))["txindex"]["synced"] == true;
        wait_until("Core's index is ready", is_ready);
        Twins { site, core }
    }

    /// Gives Core the blocks that it lacks.
    pub(crate) fn level(&self) {
        self.core.follow(self.site.node.http()).unwrap();
    }

    pub(crate) fn send(&self, transaction: &Transaction) {
        let txid = self.agree("sendrawtransaction", json!([serialize_hex(transaction)]));
        assert_eq!(txid, json!(transaction.compute_txid()));
    }

    /// Our answer and Core's.
    pub(crate) fn ask(&self, method: &str, params: &Value) -> [Value; 2] {
        [self.site.node.http(), self.core.http()].map(|it| answer(it.call(method, params.clone())))
    }

    /// The answer, which both must give.
    #[track_caller]
    pub(crate) fn agree(&self, method: &str, params: Value) -> Value {
        self.agree_but(method, params, &[])
    }

    /// The same, but for the fields of these names, at any depth.
    #[track_caller]
    pub(crate) fn agree_but(&self, method: &str, params: Value, differing: &[&str]) -> Value {
        let [ours, cores] = self.ask(method, &params).map(|it| without(it, differing));
        assert!(ours == cores, "{method} {params}\nours:   {ours}\nCore's: {cores}");
        ours
    }

    /// Both must refuse each call with `code`, in the same words.
    #[track_caller]
    pub(crate) fn refuse(&self, method: &str, code: i64, calls: &[Value]) {
        for params in calls {
            assert_eq!(self.agree(method, params.clone())["code"], code, "{method} {params}");
        }
    }
}

fn without(value: Value, names: &[&str]) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(|item| without(item, names)).collect(),
        Value::Object(fields) => {
            let kept = fields.into_iter().filter(|(name, _)| !names.contains(&name.as_str()));
            kept.map(|(name, field)| (name, without(field, names))).collect()
        }
        other => other,
    }
}
