//! A call's parameters, given by position or by name, with Core's words for what is wrong.

use std::str::FromStr;

use serde_json::Value;
use serde_json::value::RawValue;

use super::{Code, RpcError};

/// What a method takes, and what `help` says of it.
#[derive(Clone, Copy)]
pub(super) struct Signature {
    pub(super) name: &'static str,
    /// Each parameter's name, then any older ones after a bar.
    pub(super) params: &'static [&'static str],
    /// How many of them must be given.
    pub(super) required: usize,
    pub(super) summary: &'static str,
}

impl Signature {
    fn param_name(&self, position: usize) -> &'static str {
        self.params[position].split('|').next().unwrap_or_default()
    }

    pub(super) fn help(&self) -> String {
        format!("{}\n\n{}\n", self.usage(), self.summary)
    }

    /// The name and the parameters, with the optional ones in brackets.
    pub(super) fn usage(&self) -> String {
        let mut words = vec![self.name];
        words.extend((0..self.params.len()).map(|position| self.param_name(position)));
        if self.required < self.params.len() {
            words.insert(1 + self.required, "(");
            words.push(")");
        }
        words.join(" ")
    }
}

/// Parameters by position. One that is left out is null.
pub(super) struct Params {
    method: Signature,
    values: Vec<Value>,
}

impl Params {
    pub(super) fn bind(method: Signature, given: Option<&RawValue>) -> Result<Self, RpcError> {
        let parsed = given.map(|given| serde_json::from_str(given.get())).transpose();
        let values = match parsed.map_err(|_| RpcError::new(Code::PARSE, "Parse error"))? {
            Some(Value::Array(values)) => values,
            Some(Value::Object(named)) => by_position(method, named)?,
            _ => Vec::new(),
        };
        if !(method.required..=method.params.len()).contains(&values.len()) {
            return Err(RpcError::new(Code::MISC, method.help()));
        }
        Ok(Params { method, values })
    }

    pub(super) fn value(&self, position: usize) -> &Value {
        self.values.get(position).unwrap_or(&Value::Null)
    }

    pub(super) fn string(&self, position: usize) -> Result<&str, RpcError> {
        self.value(position).as_str().ok_or_else(|| self.wrong_type(position, "string"))
    }

    pub(super) fn strings(&self, position: usize) -> Result<Vec<&str>, RpcError> {
        let items = self.value(position).as_array();
        let items = items.ok_or_else(|| self.wrong_type(position, "array"))?;
        let wrong = |item| RpcError::new(Code::TYPE, mismatch(item, "string"));
        items.iter().map(|item| item.as_str().ok_or_else(|| wrong(item))).collect()
    }

    pub(super) fn integer<T: TryFrom<i64>>(&self, position: usize) -> Result<T, RpcError> {
        let number = self.value(position).as_number();
        let number = number.ok_or_else(|| self.wrong_type(position, "number"))?;
        let integer = number.as_i64().and_then(|integer| integer.try_into().ok());
        integer.ok_or_else(|| RpcError::new(Code::MISC, "JSON integer out of range"))
    }

    /// What `read` makes of a parameter, unless that is left out.
    pub(super) fn optional<T>(
        &self,
        position: usize,
        read: impl FnOnce(usize) -> Result<T, RpcError>,
    ) -> Result<Option<T>, RpcError> {
        (!self.value(position).is_null()).then(|| read(position)).transpose()
    }

    pub(super) fn flag(&self, position: usize, default: bool) -> Result<bool, RpcError> {
        match self.value(position) {
            Value::Null => Ok(default),
            value => value.as_bool().ok_or_else(|| self.wrong_type(position, "bool")),
        }
    }

    /// A level of detail, which older clients give as a flag.
    pub(super) fn verbosity(&self, position: usize, default: i32) -> Result<i32, RpcError> {
        match self.value(position) {
            Value::Null => Ok(default),
            Value::Bool(verbose) => Ok(i32::from(*verbose)),
            Value::Number(_) => self.integer(position),
            other => Err(RpcError::new(Code::TYPE, mismatch(other, "number"))),
        }
    }

    pub(super) fn hash<H: FromStr>(&self, position: usize, name: &str) -> Result<H, RpcError> {
        hash(self.string(position)?, name)
    }

    fn wrong_type(&self, position: usize, expected: &str) -> RpcError {
        let (number, name) = (position + 1, self.method.param_name(position));
        let cause = mismatch(self.value(position), expected);
        let message =
            format!("Wrong type passed:\n{{\n    \"Position {number} ({name})\": \"{cause}\"\n}}");
        RpcError::new(Code::TYPE, message)
    }
}

/// A block's hash or a txid, which errors call `name`.
pub(super) fn hash<H: FromStr>(text: &str, name: &str) -> Result<H, RpcError> {
    text.parse().map_err(|_| {
        let message = match text.len() {
            64 => format!("{name} must be hexadecimal string (not '{text}')"),
            len => format!("{name} must be of length 64 (not {len}, for '{text}')"),
        };
        RpcError::new(Code::INVALID_PARAMETER, message)
    })
}

fn mismatch(value: &Value, expected: &str) -> String {
    let found = match value {
        Value::Null => "null",
        Value::Bool(_) => "bool",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    format!("JSON value of type {found} is not of expected type {expected}")
}

/// Named parameters in their places. `args` may give the first few by position.
fn by_position(
    method: Signature,
    mut named: serde_json::Map<String, Value>,
) -> Result<Vec<Value>, RpcError> {
    let invalid = |message| RpcError::new(Code::INVALID_PARAMETER, message);
    let mut values = match named.remove("args") {
        Some(Value::Array(values)) => values,
        _ => Vec::new(),
    };
    let positional = values.len();
    for (name, value) in named {
        let position = method.params.iter().position(|names| names.split('|').any(|n| n == name));
        let position =
            position.ok_or_else(|| invalid(format!("Unknown named parameter {name}")))?;
        if position < positional {
            let twice = "specified twice both as positional and named argument";
            return Err(invalid(format!("Parameter {name} {twice}")));
        }
        values.resize(values.len().max(position + 1), Value::Null);
        values[position] = value;
    }
    Ok(values)
}
