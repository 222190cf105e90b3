//! Amounts and fee rates as callers give them: exact decimals, as numbers or as strings.

use bitcoin::{Amount, Weight};
use serde_json::Value;

use super::{Code, RpcError};

const DECIMALS: i32 = 8;
/// Core reads no number of more satoshis than this.
const MAX_DIGITS: usize = 18;

/// The most that a caller is willing to pay for 1,000 virtual bytes. Zero means any fee.
#[derive(Clone, Copy)]
pub(super) struct MaxFeeRate(Amount);

impl MaxFeeRate {
    const DEFAULT: Amount = Amount::from_sat(10_000_000);

    pub(super) fn parse(value: &Value) -> Result<MaxFeeRate, RpcError> {
        let rate = parse(value)?.unwrap_or(MaxFeeRate::DEFAULT);
        if rate >= Amount::ONE_BTC {
            let words = "Fee rates larger than or equal to 1BTC/kvB are not accepted";
            return Err(RpcError::new(Code::INVALID_PARAMETER, words));
        }
        Ok(MaxFeeRate(rate))
    }

    pub(super) fn is_unlimited(self) -> bool {
        self.0 == Amount::ZERO
    }

    pub(super) fn allows(self, fee: Amount, weight: Weight) -> bool {
        let most = (self.0.to_sat() * weight.to_vbytes_ceil()).div_ceil(1000);
        self.is_unlimited() || fee.to_sat() <= most
    }
}

/// An amount in whole coins, or `None` if the parameter was left out.
pub(super) fn parse(value: &Value) -> Result<Option<Amount>, RpcError> {
    let refuse = |words| Err(RpcError::new(Code::TYPE, words));
    let satoshis = match value {
        Value::Null => return Ok(None),
        Value::Number(number) => satoshis(&number.to_string()),
        Value::String(text) => satoshis(text),
        _ => return refuse("Amount is not a number or string"),
    };
    match satoshis.map(|satoshis| u64::try_from(satoshis).map(Amount::from_sat)) {
        Some(Ok(amount)) if amount <= Amount::MAX_MONEY => Ok(Some(amount)),
        Some(_) => refuse("Amount out of range"),
        None => refuse("Invalid amount"),
    }
}

/// A number of coins in JSON's syntax, if it is a whole number of satoshis.
fn satoshis(text: &str) -> Option<i64> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit());
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    if !is_digits(whole) || !is_digits(fraction) || whole.len() > 1 && whole.starts_with('0') {
        return None;
    }
    let digits = [whole, fraction].concat();
    let unpadded = digits.trim_end_matches('0');
    let significant = unpadded.trim_start_matches('0');
    let shift = i64::from(exponent.parse::<i32>().ok()?) + i64::from(DECIMALS);
    if significant.is_empty() {
        return Some(0);
    }
    let zeros = u8::try_from(shift + whole.len() as i64 - unpadded.len() as i64).ok()?;
    let fits = significant.len() + usize::from(zeros) <= MAX_DIGITS;
    let significant: i64 = significant.parse().ok().filter(|_| fits)?;
    Some(sign * significant * 10i64.pow(zeros.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_are_read_exactly() {
        let exact = [("0", 0), ("0.1", 10_000_000), ("1e-8", 1), ("-2.50E+1", -2_500_000_000)];
        for (text, expected) in exact {
            assert_eq!(satoshis(text), Some(expected), "{text}");
        }
        assert_eq!(satoshis("20999999.999999990"), Some(2_099_999_999_999_999));
        for text in
            ["", "1.", ".1", "01", "+1", "1e", "1e-9", "0.000000015", "1e10", "1e9999999999"]
        {
            assert_eq!(satoshis(text), None, "{text}");
        }
    }
}
