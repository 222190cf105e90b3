//! Why a transaction was rejected. Codes and names are part of the ledger's format.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! reasons {
    ($($code:literal $variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a transaction was rejected.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        #[non_exhaustive]
        pub enum Reason {
            $(#[doc = $meaning] $variant,)*
            /// A reason that a later release added.
            Unknown(u16),
        }

        impl Reason {
            pub(crate) fn from_code(code: u16) -> Reason {
                match code {
                    $($code => Reason::$variant,)*
                    _ => Reason::Unknown(code),
                }
            }

            pub(crate) fn code(self) -> u16 {
                match self {
                    $(Reason::$variant => $code,)*
                    Reason::Unknown(code) => code,
                }
            }

            /// The cause, as a sentence for people.
            pub fn meaning(self) -> &'static str {
                match self {
                    $(Reason::$variant => $meaning,)*
                    Reason::Unknown(_) => "The reason is newer than this program.",
                }
            }
        }

        impl fmt::Display for Reason {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Reason::$variant => f.write_str($name),)*
                    Reason::Unknown(code) => code.fmt(f),
                }
            }
        }

        impl TryFrom<String> for Reason {
            type Error = String;

            fn try_from(name: String) -> Result<Reason, String> {
                match name.as_str() {
                    $($name => Ok(Reason::$variant),)*
                    code => code
                        .parse()
                        .map(Reason::from_code)
                        .map_err(|_| format!("unknown reason {name:?}")),
                }
            }
        }
    };
}

reasons! {
    1 Malformed "malformed" "The bytes are not exactly one Bitcoin transaction.",
    2 TooLarge "too-large" "It weighs over 400,000 units or a block, or takes too long to check.",
    3 AmbiguousSize "ambiguous-size" "It is 64 bytes without witness, like a Merkle tree node.",
    4 NoInputs "no-inputs" "It has no inputs.",
    5 NoOutputs "no-outputs" "It has no outputs.",
    6 AmountRange "amount-range" "An amount or a sum is negative or over 21 million coins.",
    7 DuplicateInput "duplicate-input" "It spends one coin twice.",
    8 Coinbase "coinbase" "It has a null input, as only a coinbase may.",
    9 MissingOrSpent "missing-or-spent" "A coin that it spends is spent already or never existed.",
    10 Overspend "overspend" "Its outputs are worth more than its inputs.",
    11 Immature "immature" "It spends a coinbase that is under 100 blocks old.",
    12 LockTime "lock-time" "Its lock time has not passed.",
    13 SequenceLock "sequence-lock" "A relative lock time (BIP 68) has not passed.",
    14 TooManySigops "too-many-sigops" "Its signature operations cost over 16,000.",
    15 Script "script" "A script or signature fails.",
    16 FreeQuota "free-quota" "It pays under its price, and does not fit the block's free share.",
    17 Busy "busy" "The mint has a backlog. Send it again after the next block, or pay more.",
    18 Treasury "treasury" "It spends the treasury, as only the dividend that is due may.",
    19 Refused "refused" "It is a record that the agents' rules do not allow at this point.",
}

impl From<Reason> for String {
    fn from(reason: Reason) -> String {
        reason.to_string()
    }
}
