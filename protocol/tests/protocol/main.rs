//! The formats that wallets depend on.

mod formats;
mod text;
