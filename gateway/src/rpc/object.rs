//! JSON objects, written a field at a time.
//!
//! An amount is written from its satoshis, with eight decimals, and never passes
//! through a float. That is why these objects are text and not `serde_json` values.

use std::io::Write;

use bitcoin::Amount;
use coopmint_relay::body::Parts;
use serde::Serialize;

/// An object that is still open.
pub(super) struct Object(Vec<u8>);

impl Object {
    pub(super) fn new() -> Object {
        Object(vec![b'{'])
    }

    pub(super) fn field(self, name: &str, value: impl Serialize) -> Object {
        let mut object = self.key(name);
        serde_json::to_writer(&mut object.0, &value).expect("results have only string keys");
        object
    }

    /// Adds `value` with `add`, or nothing if there is none.
    pub(super) fn optional<T>(
        self,
        name: &str,
        value: Option<T>,
        add: fn(Object, &str, T) -> Object,
    ) -> Object {
        match value {
            Some(value) => add(self, name, value),
            None => self,
        }
    }

    /// An amount, in whole coins.
    pub(super) fn amount(self, name: &str, amount: Amount) -> Object {
        let (mut object, sat, coin) = (self.key(name), amount.to_sat(), Amount::ONE_BTC.to_sat());
        write!(object.0, "{}.{:08}", sat / coin, sat % coin).expect("a vector takes all");
        object
    }

    pub(super) fn object(self, name: &str, inner: Object) -> Object {
        let mut object = self.key(name);
        object.0.extend(inner.close());
        object
    }

    pub(super) fn objects(self, name: &str, items: impl IntoIterator<Item = Object>) -> Object {
        let mut object = self.key(name);
        object.0.extend(array(items));
        object
    }

    /// Ends with a field whose value may be too long to hold.
    pub(super) fn end_with(self, name: &str, value: Parts) -> Parts {
        let mut parts = Parts::of(self.key(name).0);
        parts.append(value);
        parts.push("}");
        parts
    }

    pub(super) fn close(mut self) -> Vec<u8> {
        self.0.push(b'}');
        self.0
    }

    /// Names are this program's own, and need no escaping.
    fn key(mut self, name: &str) -> Object {
        let separator = if self.0.len() > 1 { "," } else { "" };
        write!(self.0, "{separator}\"{name}\":").expect("a vector takes all");
        self
    }
}

impl From<Object> for Parts {
    fn from(object: Object) -> Parts {
        Parts::of(object.close())
    }
}

pub(super) fn array(items: impl IntoIterator<Item = Object>) -> Vec<u8> {
    let items: Vec<_> = items.into_iter().map(Object::close).collect();
    [&b"["[..], &items.join(&b','), b"]"].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_keep_eight_decimals_at_any_depth() {
        let value = |amount| Object::new().amount("value", amount);
        let object = Object::new()
            .optional("absent", None::<u8>, Object::field)
            .object("least", value(Amount::ONE_SAT))
            .objects("ends", [Amount::ZERO, Amount::MAX_MONEY].map(value));
        assert_eq!(
            String::from_utf8(object.close()).unwrap(),
            r#"{"least":{"value":0.00000001},"ends":[{"value":0.00000000},{"value":21000000.00000000}]}"#
        );
    }
}
